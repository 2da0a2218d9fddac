//! Refuses the misplaced quotes with which a lenient CSV parser would join rows.

use std::io::{self, Read};

#[derive(Clone, Copy, PartialEq)]
enum Place {
    FieldStart,
    Unquoted,
    Quoted,
    AfterQuote,
}

pub(super) struct Quotes<R> {
    pub(super) text: R,
    delimiter: u8,
    place: Place,
    line: u64,
    /// The line of the last quote that started a field.
    opened: u64,
}

impl<R> Quotes<R> {
    pub(super) fn new(text: R, delimiter: u8, line: u64) -> Self {
        Self { text, delimiter, place: Place::FieldStart, line, opened: line }
    }

    fn fault(&self) -> io::Error {
        io::Error::other(format!(
            "line {} opens a quote that is not closed at the end of a field. Close it, or double it",
            self.opened
        ))
    }
}

impl<R: Read> Read for Quotes<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        use Place::*;
        let length = self.text.read(buffer)?;
        for &byte in &buffer[..length] {
            self.line += u64::from(byte == b'\n');
            self.place = match (self.place, byte) {
                (Quoted, b'"') => AfterQuote,
                (Quoted, _) | (AfterQuote, b'"') => Quoted,
                (FieldStart, b'"') => {
                    self.opened = self.line;
                    Quoted
                }
                _ if [self.delimiter, b'\r', b'\n'].contains(&byte) => FieldStart,
                (AfterQuote, _) => return Err(self.fault()),
                _ => Unquoted,
            };
        }
        if length == 0 && self.place == Quoted { Err(self.fault()) } else { Ok(length) }
    }
}
