//! Feeds damaged copies of good inputs to a parser, which must not panic.
//!
//! A test tries a few hundred, the same each time. With `LAKELIFT_FUZZ_SECONDS` it tries new ones for
//! that long, and `LAKELIFT_FUZZ_SEED` repeats such a run.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use fastrand::Rng;

const QUICK_CASES: u64 = 400;
const MOST_KEPT: usize = 200;
/// The ends of ranges, in binary and in text, and signs that mean something to some parser.
const TOKENS: [&[u8]; 22] = [
    b"\0",
    b"\xff",
    b"\x7f",
    b"\x80",
    b"\xfb",
    b"\xfe",
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\x80\0\0\0",
    b"0",
    b"-1",
    b"1e999",
    b"9223372036854775807",
    b"18446744073709551616",
    b"null",
    b"[]",
    b"{}",
    b"\"\"",
    b"*",
    b"../",
    "é😀".as_bytes(),
];

/// `parse` says whether it took an input. Each of `good` must be taken, and other inputs that are
/// taken are damaged further.
pub fn fuzz(good: &[Vec<u8>], mut parse: impl FnMut(&[u8]) -> bool) {
    let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
    let deadline =
        number("LAKELIFT_FUZZ_SECONDS").map(|own| Instant::now() + Duration::from_secs(own));
    let seed =
        number("LAKELIFT_FUZZ_SEED").unwrap_or_else(|| deadline.map_or(1, |_| fastrand::u64(..)));
    for (place, input) in good.iter().enumerate() {
        assert!(parse(input), "good input {place} is refused");
    }
    let (mut random, mut kept, mut cases, mut taken) = (Rng::with_seed(seed), good.to_vec(), 0, 0);
    while deadline.map_or(cases < QUICK_CASES, |deadline| Instant::now() < deadline) {
        let from = if random.bool() { good } else { &kept };
        let mut input = from[random.usize(..from.len())].clone();
        for _ in 0..=random.u32(..4).saturating_sub(1) {
            damage(&mut input, &mut random);
        }
        cases += 1;
        let is_taken = catch_unwind(AssertUnwindSafe(|| parse(&input))).unwrap_or_else(|panic| {
            eprintln!("seed {seed}, case {cases}: b\"{}\"", input.escape_ascii());
            resume_unwind(panic)
        });
        if is_taken {
            taken += 1;
            kept.push(input);
            kept.drain(..kept.len().saturating_sub(MOST_KEPT));
        }
    }
    eprintln!("{cases} cases, of which {taken} were taken");
    assert!(taken < cases, "no damage was refused");
}

fn damage(input: &mut Vec<u8>, random: &mut Rng) {
    let at = random.usize(..=input.len());
    let end = input.len().min(at + (1 << random.u32(..6)));
    let token = TOKENS[random.usize(..TOKENS.len())];
    match random.u32(..9) {
        0 => input.truncate(at),
        1 => drop(input.drain(at..end)),
        2 => drop(input.splice(at..at, token.iter().copied())),
        3 => input[at..].iter_mut().zip(token).for_each(|(byte, new)| *byte = *new),
        4 => input[at..].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u32(..8)),
        5 => input[at..].iter_mut().take(1).for_each(|byte| *byte = random.u8(..)),
        6 => {
            let (copy, to) = (input[at..end].to_vec(), random.usize(..=input.len()));
            input.splice(to..to, copy);
        }
        // These two keep text well formed more often than not.
        7 => {
            let is_end = |byte: &u8| !byte.is_ascii_alphanumeric();
            let start = input[..at].iter().rposition(is_end).map_or(0, |before| before + 1);
            let end = input[at..].iter().position(is_end).map_or(input.len(), |after| at + after);
            input.splice(start..end, token.iter().copied());
        }
        _ => {
            let mut lines: Vec<_> = input.split_inclusive(|&byte| byte == b'\n').collect();
            if let Some(line) = random.choice(0..lines.len()).map(|place| lines.remove(place)) {
                (0..random.u32(..3)).for_each(|_| lines.insert(random.usize(..=lines.len()), line));
            }
            *input = lines.concat();
        }
    }
}
