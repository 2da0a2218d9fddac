//! Encoded bytes that wait in memory.
//!
//! All are kept in blocks of one size. So nothing large is reallocated, and the blocks that a row
//! group frees are those that its file takes next: the allocator needs no more than is in use.

use std::collections::VecDeque;
use std::io::{self, Read, Write};

use bytes::{Buf, Bytes, BytesMut};

const BLOCK: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Blocks {
    full: VecDeque<Bytes>,
    filling: BytesMut,
}

impl Blocks {
    pub(super) fn memory(&self) -> usize {
        self.full.len() * BLOCK + self.filling.capacity()
    }

    pub(super) fn take_full(&mut self) -> Vec<Bytes> {
        std::mem::take(&mut self.full).into()
    }

    pub(super) fn take_all(&mut self) -> Vec<Bytes> {
        self.full.push_back(std::mem::take(&mut self.filling).freeze());
        self.take_full()
    }
}

impl Write for Blocks {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.filling.len() == BLOCK {
            let next = BytesMut::with_capacity(BLOCK);
            self.full.push_back(std::mem::replace(&mut self.filling, next).freeze());
        }
        let taken = data.len().min(BLOCK - self.filling.len());
        self.filling.extend_from_slice(&data[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Frees each block as it is read.
impl Read for Blocks {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = match self.full.front_mut() {
            Some(block) => block.reader().read(into),
            None => (&mut self.filling).reader().read(into),
        };
        self.full.pop_front_if(|block| block.is_empty());
        read
    }
}
