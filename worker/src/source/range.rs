//! Ranges of keys, and the gaps between them.

use serde::{Deserialize, Serialize};

/// The rows of one part of a table with keys from `from` up to, but not including, `to`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Range {
    pub(crate) part: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<Bound>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) to: Option<Bound>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bound {
    /// The server's text for each column of the key.
    pub(crate) key: Vec<String>,
    /// Sorts as the keys do. Only the server can compare keys, but every bound is made inside a
    /// known range, so its place among the others is known from the start.
    rank: Vec<u32>,
}

/// What a range held when it was read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) rows: u64,
    /// The sum of the table's witness column, if it has one.
    #[serde(default)]
    pub(crate) witness: i64,
}

impl Range {
    pub(crate) fn whole(part: &str) -> Self {
        Self { part: part.into(), from: None, to: None }
    }

    /// Keeps what lies before a key that is inside the range, and gives the rest.
    pub(crate) fn split_off(&mut self, key: Vec<String>) -> Option<Self> {
        if [&self.from, &self.to].into_iter().flatten().any(|bound| bound.key == key) {
            return None;
        }
        let bound =
            Bound { key, rank: rank_between(rank(&self.from), self.to.as_ref().map(|b| &*b.rank)) };
        let to = self.to.replace(bound.clone());
        Some(Self { part: self.part.clone(), from: Some(bound), to })
    }

    /// The ranges of a part that the given ones leave out.
    pub(crate) fn gaps(part: &str, mut covered: Vec<&Self>) -> Vec<Self> {
        covered.sort_by_key(|range| rank(&range.from));
        let (mut gaps, mut from) = (Vec::new(), None);
        for range in covered {
            if rank(&range.from) != rank(&from) {
                gaps.push(Self { part: part.into(), from, to: range.from.clone() });
            }
            from = range.to.clone();
            if from.is_none() {
                return gaps;
            }
        }
        gaps.push(Self { part: part.into(), from, to: None });
        gaps
    }
}

impl std::fmt::Display for Range {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let key = |bound: &Option<Bound>| bound.as_ref().map(|bound| bound.key.join(", "));
        match (key(&self.from), key(&self.to)) {
            (None, None) => f.write_str("all rows"),
            (None, Some(to)) => write!(f, "up to {to}"),
            (Some(from), None) => write!(f, "from {from}"),
            (Some(from), Some(to)) => write!(f, "from {from} to {to}"),
        }
    }
}

fn rank(from: &Option<Bound>) -> &[u32] {
    from.as_ref().map_or(&[], |bound| &bound.rank)
}

/// The shortest rank just after `low`. No rank ends in 0, so there is always room.
fn rank_between(low: &[u32], high: Option<&[u32]>) -> Vec<u32> {
    let mut rank = Vec::new();
    loop {
        let digit = low.get(rank.len()).copied().unwrap_or(0);
        let candidate = [&rank[..], &[digit.saturating_add(1)]].concat();
        if high.is_none_or(|high| *candidate < *high)
            || rank.len() > low.len() + high.map_or(0, <[_]>::len)
        {
            return candidate;
        }
        rank.push(digit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: u32 = 500;

    fn ends(range: &Range) -> (u32, u32) {
        let key = |bound: &Option<Bound>| bound.as_ref().map(|bound| bound.key[0].parse().unwrap());
        (key(&range.from).unwrap_or(0), key(&range.to).unwrap_or(KEYS))
    }

    #[test]
    fn whatever_is_cut_kept_and_lost_each_key_is_in_one_range() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut kept: Vec<Range> = Vec::new();
            for _resume in 0..6 {
                let mut ranges = Range::gaps("t", kept.iter().collect());
                for _cut in 0..random.usize(..20).min(ranges.len() * 20) {
                    let index = random.usize(..ranges.len());
                    let (from, to) = ends(&ranges[index]);
                    if to - from > 1 {
                        let rest =
                            ranges[index].split_off(vec![random.u32(from + 1..to).to_string()]);
                        ranges.extend(rest);
                    }
                }
                kept.append(&mut ranges);
                let mut keys: Vec<u32> = kept.iter().map(ends).flat_map(|(a, b)| a..b).collect();
                keys.sort_unstable();
                assert_eq!(keys, (0..KEYS).collect::<Vec<_>>(), "seed {seed}");
                random.shuffle(&mut kept);
                kept.retain(|_| random.bool());
            }
        }
    }

    #[test]
    fn a_range_is_not_split_at_its_own_end() {
        let mut rest = Range::whole("t").split_off(vec!["5".into()]).unwrap();
        assert_eq!(rest.split_off(vec!["5".into()]), None);
    }
}
