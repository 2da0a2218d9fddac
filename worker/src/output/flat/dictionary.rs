//! A column's distinct values, in the form of its dictionary page.

use twox_hash::XxHash3_64;

use super::put_plain;

const FREE: (u64, u32) = (0, u32::MAX);

pub(super) struct Dictionary {
    /// Each value's word and key, at its home or in the next free slot. A general hash table needs
    /// two reads of memory and a call for each value, which was a fifth of a dump's own time.
    slots: Vec<(u64, u32)>,
    plain: Vec<u8>,
    /// Where each value ends in `plain`.
    ends: Vec<u32>,
}

impl Default for Dictionary {
    fn default() -> Self {
        Self { slots: vec![FREE; 32], plain: Vec::new(), ends: Vec::new() }
    }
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
        let place = self.place_of(word, |key| is_word || self.entry(key)[4..] == *value);
        match self.slots[place] {
            FREE => self.add::<COUNTED>(place, word, value),
            (_, key) => key,
        }
    }

    #[cold]
    fn add<const COUNTED: bool>(&mut self, place: usize, word: u64, value: &[u8]) -> u32 {
        let key = self.ends.len() as u32;
        put_plain::<COUNTED>(value, &mut self.plain);
        self.ends.push(self.plain.len() as u32);
        self.slots[place] = (word, key);
        if self.len() * 8 > self.slots.len() * 5 {
            let larger = vec![FREE; self.slots.len() * 2];
            for slot in std::mem::replace(&mut self.slots, larger) {
                if slot != FREE {
                    let place = self.place_of(slot.0, |_| false);
                    self.slots[place] = slot;
                }
            }
        }
        key
    }

    /// The slot of a word whose key `is_it`, or else the free one where it belongs.
    #[inline(always)]
    fn place_of(&self, word: u64, is_it: impl Fn(u32) -> bool) -> usize {
        // The golden ratio spreads a run of numbers or days with no two in one slot.
        let bits = self.slots.len().trailing_zeros();
        let mut place = (word.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - bits)) as usize;
        loop {
            let (other, key) = self.slots[place];
            if key == FREE.1 || other == word && is_it(key) {
                return place;
            }
            place = (place + 1) & (self.slots.len() - 1);
        }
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
        size_of_val(&self.slots[..]) + self.plain.capacity() + self.ends.capacity() * 4
    }
}
