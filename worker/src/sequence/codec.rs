//! Hadoop's compression codecs.

use std::io::{self, Read, Write};

use lakelift_crds::spec::Compression;

use super::Fault;

const PACKAGE: &str = "org.apache.hadoop.io.compress.";
/// Hadoop's readers of Snappy and LZ4 have a buffer of twice this.
const CHUNK: usize = 128 << 10;
/// Hadoop ends a block at a megabyte, or at the first record beyond that.
pub(super) const MOST_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Codec {
    Deflate,
    Gzip,
    Snappy,
    Lz4,
    Zstd,
    Bzip2,
}

const CLASSES: [(&str, Codec); 7] = [
    ("DefaultCodec", Codec::Deflate),
    ("DeflateCodec", Codec::Deflate),
    ("GzipCodec", Codec::Gzip),
    ("SnappyCodec", Codec::Snappy),
    ("Lz4Codec", Codec::Lz4),
    ("ZStandardCodec", Codec::Zstd),
    ("BZip2Codec", Codec::Bzip2),
];

impl Codec {
    pub(super) fn of(compression: Compression) -> Option<Self> {
        match compression {
            Compression::Snappy => Some(Self::Snappy),
            Compression::Zstd => Some(Self::Zstd),
            Compression::Gzip => Some(Self::Gzip),
            Compression::Lz4 => Some(Self::Lz4),
            Compression::None => None,
        }
    }

    pub(super) fn named(class: &str) -> Result<Self, Fault> {
        let found = CLASSES.iter().find(|(name, _)| class.strip_prefix(PACKAGE) == Some(name));
        found.map(|&(_, codec)| codec).ok_or_else(|| {
            format!("it is compressed with {class}, which Lakelift does not support")
        })
    }

    pub(super) fn class(self) -> String {
        format!("{PACKAGE}{}", CLASSES.iter().find(|own| own.1 == self).map_or("", |own| own.0))
    }

    pub(super) fn compress(self, data: &[u8]) -> io::Result<Vec<u8>> {
        let mut packed = Vec::new();
        match self {
            Self::Zstd => return zstd::bulk::compress(data, 0),
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(packed, Default::default());
                encoder.write_all(data)?;
                return encoder.finish();
            }
            Self::Snappy | Self::Lz4 => {}
            Self::Deflate | Self::Bzip2 => return Err(io::Error::other("it is only read")),
        }
        for chunk in data.chunks(CHUNK) {
            let own = match self {
                Self::Snappy => snap::raw::Encoder::new().compress_vec(chunk)?,
                _ => lz4_flex::block::compress(chunk),
            };
            packed
                .extend([chunk.len(), own.len()].map(|size| (size as u32).to_be_bytes()).concat());
            packed.extend(own);
        }
        Ok(packed)
    }

    pub(super) fn decompress(self, packed: &[u8]) -> io::Result<Vec<u8>> {
        let stream: Box<dyn Read> = match self {
            Self::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(packed)),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(packed)?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
            Self::Snappy | Self::Lz4 => return self.frames(packed),
        };
        let mut data = Vec::new();
        stream.take(MOST_BYTES as u64 + 1).read_to_end(&mut data)?;
        if data.len() > MOST_BYTES { Err(too_large()) } else { Ok(data) }
    }

    /// Each frame has its size, and then chunks that each have their compressed size.
    fn frames(self, mut packed: &[u8]) -> io::Result<Vec<u8>> {
        let size = |packed: &mut &[u8]| {
            let mut bytes = [0; 4];
            packed.read_exact(&mut bytes).map(|()| u32::from_be_bytes(bytes) as usize)
        };
        let mut data = Vec::new();
        while !packed.is_empty() {
            let (mut filled, end) = (data.len(), data.len() + size(&mut packed)?);
            if end > MOST_BYTES {
                return Err(too_large());
            }
            // No chunk grows more than this, so a damaged size costs no memory.
            if end - filled > packed.len().saturating_mul(256) {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            data.resize(end, 0);
            while filled < end {
                let length = size(&mut packed)?;
                let chunk = packed.split_off(..length).ok_or(io::ErrorKind::UnexpectedEof)?;
                filled += match self {
                    Self::Snappy => {
                        snap::raw::Decoder::new().decompress(chunk, &mut data[filled..])?
                    }
                    _ => lz4_flex::block::decompress_into(chunk, &mut data[filled..])
                        .map_err(io::Error::other)?,
                };
            }
        }
        Ok(data)
    }
}

pub(super) fn too_large() -> io::Error {
    io::Error::other("a block or a record has over 256 MiB")
}
