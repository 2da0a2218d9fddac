//! How long to wait before another try.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(15);

/// The wait after `failures` failures in a row: doubling, with jitter in its upper half.
pub(crate) fn backoff(failures: u32) -> Duration {
    let ceiling = FIRST.saturating_mul(1 << failures.saturating_sub(1).min(16)).min(LONGEST);
    ceiling.mul_f64(0.5 + fastrand::f64() / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit() {
        assert!((50..=100).contains(&backoff(1).as_millis()));
        assert!((400..=800).contains(&backoff(4).as_millis()));
        assert!((LONGEST / 2..=LONGEST).contains(&backoff(u32::MAX)));
    }
}
