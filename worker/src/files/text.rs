//! A file's bytes as UTF-8: unpacked and decoded, with no byte replaced or left out.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use lakelift_crds::task;

use super::Fault;

const BUFFER: usize = 64 << 10;
const LONGEST_ROW: usize = 16 << 20;

/// What a sample has read.
#[derive(Default)]
pub(super) struct Seen {
    pub(super) rows: u64,
    pub(super) bytes: u64,
}

pub(super) struct Text<'a> {
    bytes: Box<dyn BufRead + 'a>,
    /// Gone at the end of the file.
    decoder: Option<Decoder>,
    decoded: Vec<u8>,
    at: usize,
    /// The line ends before what is decoded next.
    lines: usize,
    /// What has been taken since a row last ended.
    row_bytes: usize,
}

impl<'a> Text<'a> {
    /// Compression is known by the first bytes, whatever the file's name.
    pub(super) fn new(file: &'a mut dyn Read, spec: &task::Files) -> Result<Self, Fault> {
        let mut start = Vec::new();
        Read::take(&mut *file, 4).read_to_end(&mut start).map_err(fault)?;
        let whole = Cursor::new(start.clone()).chain(file);
        let bytes: Box<dyn Read> = match &start[..] {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            [0x28, 0xb5, 0x2f, 0xfd] => Box::new(zstd::Decoder::new(whole).map_err(fault)?),
            b"PAR1" => return Err("it is Parquet. Set `format: parquet`".into()),
            b"PK\x03\x04" => {
                return Err(
                    "it is a zip file or a spreadsheet. Save it as CSV, plain or in gzip".into()
                );
            }
            _ => Box::new(whole),
        };
        let encoding = Encoding::for_label(spec.encoding.as_bytes()).unwrap_or(UTF_8);
        Ok(Self {
            bytes: Box::new(BufReader::with_capacity(BUFFER, bytes)),
            decoder: Some(encoding.new_decoder()),
            decoded: Vec::new(),
            at: 0,
            lines: 0,
            row_bytes: 0,
        })
    }

    pub(super) fn end_row(&mut self) {
        self.row_bytes = 0;
    }
}

impl BufRead for Text<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.row_bytes > LONGEST_ROW {
            return Err(io::Error::other(format!(
                "a row that reaches line {} is over 16 MiB. Is a quote left open, or is the format another?",
                self.lines + 1
            )));
        }
        while self.at == self.decoded.len()
            && let Some(decoder) = &mut self.decoder
        {
            let input = self.bytes.fill_buf().map_err(|error| {
                io::Error::other(format!(
                    "it is cut short or damaged ({error}). Replace it, or narrow the url"
                ))
            })?;
            let is_last = input.is_empty();
            self.decoded.resize(BUFFER, 0);
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(input, &mut self.decoded, is_last);
            self.bytes.consume(read);
            self.decoded.truncate(written);
            self.at = 0;
            // NUL is what UTF-16 with no byte-order mark looks like.
            let is_wide = self.lines == 0 && self.decoded.iter().take(4).any(|&byte| byte == 0);
            self.lines += self.decoded.iter().filter(|&&byte| byte == b'\n').count();
            if is_wide || matches!(result, DecoderResult::Malformed(..)) {
                let (line, hint) =
                    if is_wide { (1, "utf-16le") } else { (self.lines + 1, "windows-1252") };
                return Err(io::Error::other(format!(
                    "line {line} is not {}. Set `encoding`, as `{hint}`",
                    decoder.encoding().name()
                )));
            }
            self.decoder.take_if(|_| is_last);
        }
        Ok(&self.decoded[self.at..])
    }

    fn consume(&mut self, length: usize) {
        self.at += length;
        self.row_bytes += length;
    }
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

pub(super) fn fault(error: impl std::fmt::Display) -> Fault {
    error.to_string()
}
