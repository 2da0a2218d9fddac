//! The layout of a SequenceFile of version 6: a header, then records or blocks of them, with sync
//! marks at which a reader of a split can start.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};

use super::Fault;
use super::codec::{Codec, MOST_BYTES, too_large};

const MAGIC: &[u8; 4] = b"SEQ\x06";
/// Stands before a sync mark, where a record's length would.
pub(super) const ESCAPE: [u8; 4] = [0xff; 4];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Header {
    pub(super) key_class: String,
    pub(super) value_class: String,
    pub(super) codec: Option<Codec>,
    /// Whether records are compressed together, and not each value alone.
    pub(super) has_blocks: bool,
    pub(super) metadata: BTreeMap<String, String>,
    pub(super) sync: [u8; 16],
}

impl Header {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        put_sized(&mut out, self.key_class.as_bytes());
        put_sized(&mut out, self.value_class.as_bytes());
        out.extend([self.codec.is_some(), self.has_blocks].map(u8::from));
        self.codec.iter().for_each(|codec| put_sized(&mut out, codec.class().as_bytes()));
        out.extend((self.metadata.len() as u32).to_be_bytes());
        for (name, value) in &self.metadata {
            put_sized(&mut out, name.as_bytes());
            put_sized(&mut out, value.as_bytes());
        }
        out.extend(self.sync);
        out
    }

    pub(super) fn read(file: &mut dyn Read) -> Result<Self, Fault> {
        match array(file) {
            Ok(magic) if magic == *MAGIC => {}
            Ok([b'S', b'E', b'Q', version]) => {
                return Err(format!(
                    "it is a SequenceFile of version {version}, and only 6 is read"
                ));
            }
            _ => return Err("it is no SequenceFile. Narrow the url, or set `format`".into()),
        }
        let text = |file: &mut dyn Read| {
            sized(file).map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).map_err(damaged)
        };
        let (key_class, value_class) = (text(file)?, text(file)?);
        let [is_compressed, has_blocks] = array(file).map_err(damaged)?.map(|flag| flag != 0);
        let codec = is_compressed.then(|| Codec::named(&text(file)?)).transpose()?;
        let count = u32::from_be_bytes(array(file).map_err(damaged)?);
        let metadata = (0..count).map(|_| Ok((text(file)?, text(file)?)));
        let metadata = metadata.collect::<Result<_, Fault>>()?;
        let sync = array(file).map_err(damaged)?;
        Ok(Self { key_class, value_class, codec, has_blocks, metadata, sync })
    }

    /// Gives each key and value that follow the header to `take`, until that says `false`.
    pub(super) fn records(
        &self,
        file: &mut dyn Read,
        mut take: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        let unpacked = |packed: Vec<u8>| match self.codec {
            Some(codec) => codec.decompress(&packed),
            None => Ok(packed),
        };
        loop {
            let start = bytes_or_end(file, 4).map_err(damaged)?;
            let Ok(start) = <[u8; 4]>::try_from(&*start) else {
                return if start.is_empty() { Ok(()) } else { Err(damaged(cut())) };
            };
            if start == ESCAPE && array(file).map_err(damaged)? != self.sync {
                return Err(damaged(io::Error::other("a sync mark is wrong")));
            }
            match (start == ESCAPE, self.has_blocks) {
                (true, false) => {}
                (false, true) => return Err(damaged(io::Error::other("a block has no sync mark"))),
                (false, false) => {
                    let key_length = u32::from_be_bytes(array(file).map_err(damaged)?) as usize;
                    let mut key =
                        bytes(file, u32::from_be_bytes(start) as usize).map_err(damaged)?;
                    if key_length > key.len() {
                        return Err(damaged(cut()));
                    }
                    let value = unpacked(key.split_off(key_length)).map_err(damaged)?;
                    if !take(&key, &value)? {
                        return Ok(());
                    }
                }
                (true, true) => {
                    let count = length(file).map_err(damaged)?;
                    let mut part = || sized(file).and_then(unpacked).map_err(damaged);
                    let parts = [part()?, part()?, part()?, part()?];
                    let [mut key_lengths, mut keys, mut lengths, mut values] =
                        parts.each_ref().map(Vec::as_slice);
                    for _ in 0..count {
                        let key = next(&mut key_lengths, &mut keys).map_err(damaged)?;
                        if !take(key, next(&mut lengths, &mut values).map_err(damaged)?)? {
                            return Ok(());
                        }
                    }
                    if !values.is_empty() {
                        return Err(damaged(io::Error::other("a block has more than it counts")));
                    }
                }
            }
        }
    }
}

fn next<'a>(lengths: &mut &[u8], all: &mut &'a [u8]) -> io::Result<&'a [u8]> {
    all.split_off(..length(lengths)?).ok_or_else(cut)
}

fn cut() -> io::Error {
    ErrorKind::UnexpectedEof.into()
}

fn damaged(error: io::Error) -> Fault {
    match error.kind() {
        ErrorKind::UnexpectedEof => {
            "it is cut short or damaged. Replace it, or narrow the url".into()
        }
        _ => format!("it is damaged ({error}). Replace it, or narrow the url"),
    }
}

fn array<const N: usize>(file: &mut dyn Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map(|()| bytes)
}

/// It grows as bytes come, so a damaged length costs no memory.
fn bytes_or_end(file: &mut dyn Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(1 << 20));
    file.take(length as u64).read_to_end(&mut bytes).map(|_| bytes)
}

fn bytes(file: &mut dyn Read, length: usize) -> io::Result<Vec<u8>> {
    if length > MOST_BYTES {
        return Err(too_large());
    }
    Some(bytes_or_end(file, length)?).filter(|bytes| bytes.len() == length).ok_or_else(cut)
}

pub(super) fn sized(file: &mut dyn Read) -> io::Result<Vec<u8>> {
    let length = length(file)?;
    bytes(file, length)
}

/// Hadoop's integer of variable width, which here is never negative.
fn length(file: &mut dyn Read) -> io::Result<usize> {
    match array::<1>(file)?[0] as i8 {
        small @ 0.. => Ok(small as usize),
        first @ -116..=-113 => {
            let more = bytes(file, (-112 - first) as usize)?;
            Ok(more.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
        }
        _ => Err(io::Error::other("a length is out of range")),
    }
}

pub(super) fn put_length(out: &mut Vec<u8>, length: usize) {
    if length < 128 {
        return out.push(length as u8);
    }
    let bytes = (length as u64).to_be_bytes();
    let used = &bytes[(length as u64).leading_zeros() as usize / 8..];
    out.push((-112 - used.len() as i8) as u8);
    out.extend(used);
}

pub(super) fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_length(out, bytes.len());
    out.extend(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_are_spelt_as_writable_utils_spells_them() {
        for (number, spelt) in [
            (127, &[127][..]),
            (128, &[0x8f, 128]),
            (256, &[0x8e, 1, 0]),
            (1 << 24, &[0x8c, 1, 0, 0, 0]),
        ] {
            let mut out = Vec::new();
            put_length(&mut out, number);
            assert_eq!((&*out, length(&mut &*out).unwrap()), (spelt, number));
        }
    }
}
