//! The least and greatest value of a page or a chunk, by which readers skip it.

use parquet::basic::Type;
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

/// Longer bounds are cut, as the library cuts them.
const LONGEST: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Bounds {
    Int32(i32, i32),
    Int64(i64, i64),
    Bytes(Vec<u8>, Vec<u8>),
}

impl Bounds {
    /// Of the texts in a plain page, if it has any.
    pub(super) fn of_texts(mut plain: &[u8]) -> Option<Self> {
        let texts = std::iter::from_fn(|| {
            let (length, after) = plain.split_first_chunk()?;
            let (text, rest) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            plain = rest;
            // The first bytes settle most comparisons, with no call.
            let start = text.first_chunk().copied().unwrap_or([text.first().map_or(0, |&b| b), 0]);
            Some((u16::from_be_bytes(start), text))
        });
        ends(texts).map(|((_, least), (_, greatest))| Self::Bytes(least.into(), greatest.into()))
    }

    pub(super) fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Int32(a, b), Self::Int32(c, d)) => Self::Int32(a.min(c), b.max(d)),
            (Self::Int64(a, b), Self::Int64(c, d)) => Self::Int64(a.min(c), b.max(d)),
            (Self::Bytes(a, b), Self::Bytes(c, d)) => Self::Bytes(a.min(c), b.max(d)),
            (same, _) => same,
        }
    }

    /// As an index stores them.
    pub(super) fn stored(&self, is_text: bool) -> (Vec<u8>, Vec<u8>) {
        match self {
            Self::Int32(least, greatest) => {
                (least.to_le_bytes().into(), greatest.to_le_bytes().into())
            }
            Self::Int64(least, greatest) => {
                (least.to_le_bytes().into(), greatest.to_le_bytes().into())
            }
            Self::Bytes(least, greatest) => {
                (start(least, is_text).into(), above(greatest, is_text))
            }
        }
    }

    pub(super) fn statistics(
        bounds: Option<&Self>,
        physical: Type,
        nulls: u64,
        is_text: bool,
    ) -> Statistics {
        fn of<T>(ends: Option<(T, T)>, nulls: u64, signed: bool) -> ValueStatistics<T> {
            let (least, greatest) = ends.unzip();
            ValueStatistics::new(least, greatest, None, Some(nulls), false)
                .with_backwards_compatible_min_max(signed)
        }
        match (bounds, physical) {
            (Some(&Self::Int32(a, b)), _) => Statistics::Int32(of(Some((a, b)), nulls, true)),
            (Some(&Self::Int64(a, b)), _) => Statistics::Int64(of(Some((a, b)), nulls, true)),
            (Some(whole @ Self::Bytes(a, b)), _) => {
                let (least, greatest) = whole.stored(is_text);
                let exact = (least == *a, greatest == *b);
                let statistics = of(Some((ByteArray::from(least), greatest.into())), nulls, false);
                Statistics::ByteArray(
                    statistics.with_min_is_exact(exact.0).with_max_is_exact(exact.1),
                )
            }
            (None, Type::INT32) => Statistics::Int32(of(None, nulls, true)),
            (None, Type::INT64) => Statistics::Int64(of(None, nulls, true)),
            (None, _) => Statistics::ByteArray(of(None, nulls, false)),
        }
    }
}

#[inline]
pub(super) fn ends<T: Ord + Copy>(mut values: impl Iterator<Item = T>) -> Option<(T, T)> {
    let first = values.next()?;
    Some(
        values.fold((first, first), |(least, greatest), value| {
            (least.min(value), greatest.max(value))
        }),
    )
}

/// A short value that is not above this one. Text stays whole characters.
fn start(value: &[u8], is_text: bool) -> &[u8] {
    let start = &value[..value.len().min(LONGEST)];
    if is_text {
        start.utf8_chunks().next().map_or(&[], |chunk| chunk.valid().as_bytes())
    } else {
        start
    }
}

/// A short value that is not below this one: its start, with the last place that can be raised raised.
fn above(value: &[u8], is_text: bool) -> Vec<u8> {
    let start = start(value, is_text);
    let raised = match str::from_utf8(start) {
        _ if start.len() == value.len() => None,
        Ok(text) if is_text => text.char_indices().rev().find_map(|(at, last)| {
            Some(format!("{}{}", &text[..at], char::from_u32(u32::from(last) + 1)?).into_bytes())
        }),
        _ => start
            .iter()
            .rposition(|&byte| byte < u8::MAX)
            .map(|at| [&start[..at], &[start[at] + 1]].concat()),
    };
    raised.unwrap_or_else(|| value.into())
}
