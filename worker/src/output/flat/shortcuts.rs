//! Quicker ways to a dictionary's keys than hashing, for columns of codes, days and small amounts.
//!
//! Each remembers the answers of a `find` that it is given, and asks that whenever it does not know.

/// Keys by the low bits of numbers that all lie close together.
#[derive(Default)]
pub(super) struct CloseNumbers {
    /// The least and greatest number so far.
    ends: Option<(i64, i64)>,
    /// A key plus one, or else 0. There are more places than the ends span, so no two numbers share one.
    places: Vec<u16>,
}

impl CloseNumbers {
    const MOST_PLACES: usize = 1 << 15;

    /// `least` and `greatest` are those of these numbers.
    #[inline]
    pub(super) fn keys(
        &mut self,
        numbers: impl ExactSizeIterator<Item = i64>,
        (least, greatest): (i64, i64),
        keys: &mut Vec<u32>,
        mut find: impl FnMut(i64) -> u32,
    ) {
        let ends = self.ends.map_or((least, greatest), |(a, b)| (a.min(least), b.max(greatest)));
        self.ends = Some(ends);
        let span = ends.1.abs_diff(ends.0);
        if span >= self.places.len() as u64 {
            // A wide table has short batches, and no memory for many places in each column.
            if span >= Self::MOST_PLACES.min(numbers.len() * 4) as u64 {
                self.places = Vec::new();
                return keys.extend(numbers.map(find));
            }
            self.places = vec![0; (span as usize + 1).next_power_of_two()];
        }
        let places = &mut self.places[..];
        keys.extend(numbers.map(|number| {
            let place = &mut places[number as usize & (places.len() - 1)];
            if *place == 0 {
                std::hint::cold_path();
                *place = find(number) as u16 + 1;
            }
            u32::from(*place - 1)
        }));
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.places[..])
    }
}

/// A short text, padded with zeros, and in the last byte its length plus one.
type Padded = [u64; 4];
const PADDED: usize = size_of::<Padded>();

/// The keys of a few short texts. No branch depends on a text's length, which is hard to predict.
#[derive(Default)]
pub(super) struct ShortTexts(Vec<(Padded, u32)>);

impl ShortTexts {
    const PLACES: usize = 256;

    /// Whether to use this for so many more rows of a column with so many distinct values.
    pub(super) fn pays(rows: usize, distinct: usize) -> bool {
        rows >= Self::PLACES * 2 && distinct <= Self::PLACES / 4
    }

    /// Each text is a range of `data`.
    #[inline]
    pub(super) fn keys(
        &mut self,
        data: &[u8],
        texts: impl Iterator<Item = (usize, usize)>,
        keys: &mut Vec<u32>,
        mut find: impl FnMut(&[u8]) -> u32,
    ) {
        self.0.resize(Self::PLACES, Default::default());
        let places = &mut self.0[..Self::PLACES];
        keys.extend(texts.map(|(start, end)| {
            let Some(text) = padded(&data[start..], end - start) else {
                return find(&data[start..end]);
            };
            let sum = text[0] ^ text[1].rotate_left(7) ^ text[2].rotate_left(19) ^ text[3];
            let (known, key) = &mut places[(super::dictionary::spread(sum) >> 56) as usize];
            if (0..4).fold(0, |unlike, word| unlike | known[word] ^ text[word]) != 0 {
                std::hint::cold_path();
                (*known, *key) = (text, find(&data[start..end]));
            }
            *key
        }));
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

/// `None` if the text is too long, or too near the end of the data.
#[inline]
fn padded(from_start: &[u8], length: usize) -> Option<Padded> {
    const RAMP: [[u8; PADDED]; 2] = [[u8::MAX; PADDED], [0; PADDED]];
    let bytes = from_start.first_chunk::<PADDED>().filter(|_| length < PADDED)?;
    let mask = RAMP.as_flattened()[PADDED - length..].first_chunk::<PADDED>()?;
    let word = |bytes: &[u8; PADDED], at: usize| u64::from_le_bytes(bytes.as_chunks().0[at]);
    let mut text: Padded = std::array::from_fn(|at| word(bytes, at) & word(mask, at));
    text[3] |= (length as u64 + 1) << 56;
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Numbers its values as they come.
    fn finder<T: PartialEq>() -> impl FnMut(T) -> u32 {
        let mut seen = Vec::new();
        move |value| {
            let key = seen.iter().position(|own| *own == value).unwrap_or(seen.len());
            seen.extend((key == seen.len()).then_some(value));
            key as u32
        }
    }

    #[test]
    fn numbers_keep_their_keys_while_they_drift_apart() {
        let mut random = fastrand::Rng::with_seed(1);
        for middle in [0, -5000, i64::MAX - (1 << 20), i64::MIN + (1 << 20)] {
            let (mut close, mut find, mut expected) = (CloseNumbers::default(), finder(), finder());
            for step in [0, 1, 1, 16, 2, 128, 4096, 1] {
                let numbers: Vec<_> =
                    (0..1500).map(|_| middle + random.i64(-8..=8) * step).collect();
                let ends = super::super::bounds::ends(numbers.iter().copied()).unwrap();
                let mut keys = Vec::new();
                close.keys(numbers.iter().copied(), ends, &mut keys, &mut find);
                assert!(
                    keys.into_iter().eq(numbers.into_iter().map(&mut expected)),
                    "{middle} {step}"
                );
            }
        }
    }

    #[test]
    fn texts_that_differ_in_one_byte_or_only_in_length_get_different_keys() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut data, mut ranges) = (Vec::new(), Vec::new());
        for _ in 0..5000 {
            let range = (data.len(), data.len() + random.usize(..35));
            data.resize(range.1 + 1, 0);
            data[random.usize(range.0..=range.1)] = random.u8(..2);
            ranges.push(range);
        }
        let (mut keys, mut find) = (Vec::new(), finder());
        ShortTexts::default()
            .keys(&data, ranges.iter().copied(), &mut keys, |text| find(text.to_vec()));
        assert!(
            keys.into_iter().eq(ranges.iter().map(|&(start, end)| &data[start..end]).map(finder()))
        );
    }
}
