//! A column's distinct values, in the form of its dictionary page.

use hashbrown::HashTable;
use twox_hash::XxHash3_64;

use super::put_plain;

#[derive(Default)]
pub(super) struct Dictionary {
    /// Each value's word and key.
    table: HashTable<(u64, u32)>,
    plain: Vec<u8>,
    /// Where each value ends in `plain`.
    ends: Vec<u32>,
}

impl Dictionary {
    #[inline(always)]
    pub(super) fn key<const COUNTED: bool>(&mut self, value: &[u8]) -> u32 {
        // A number or a short text is its own word, and needs no further comparing.
        let is_word = !COUNTED || value.len() < 8;
        let word = match is_word {
            true => value
                .iter()
                .rev()
                .fold(u64::from(COUNTED), |word, &byte| word << 8 | u64::from(byte)),
            false => XxHash3_64::oneshot(value) | 1 << 63,
        };
        let is_it = |&(other, key): &(u64, u32)| {
            other == word && (is_word || self.entry(key)[4..] == *value)
        };
        match self.table.find(spread(word), is_it) {
            Some(&(_, key)) => key,
            None => self.add::<COUNTED>(word, value),
        }
    }

    #[cold]
    fn add<const COUNTED: bool>(&mut self, word: u64, value: &[u8]) -> u32 {
        let key = self.ends.len() as u32;
        put_plain::<COUNTED>(value, &mut self.plain);
        self.ends.push(self.plain.len() as u32);
        self.table.insert_unique(spread(word), (word, key), |&(word, _)| spread(word));
        key
    }

    #[inline]
    fn entry(&self, key: u32) -> &[u8] {
        let start = key.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.plain[start as usize..self.ends[key as usize] as usize]
    }

    pub(super) fn plain(&self) -> &[u8] {
        &self.plain
    }

    /// A plain page that has each of these keys' values once.
    pub(super) fn plain_of(&self, keys: &[u32]) -> Vec<u8> {
        let mut used = vec![false; self.len()];
        keys.iter().for_each(|&key| used[key as usize] = true);
        let mut plain = Vec::new();
        (0..)
            .zip(used)
            .filter(|(_, used)| *used)
            .for_each(|(key, _)| plain.extend_from_slice(self.entry(key)));
        plain
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The bits that a key takes.
    pub(super) fn key_width(&self) -> usize {
        self.len().next_power_of_two().ilog2().max(1) as usize
    }

    pub(super) fn memory(&self) -> usize {
        self.table.allocation_size() + self.plain.capacity() + self.ends.capacity() * 4
    }
}

/// Mixes a word's bits into both ends of a hash, as the table needs.
#[inline]
pub(super) fn spread(word: u64) -> u64 {
    let product = u128::from(word) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}
