//! One rate limit over all sessions.

use std::sync::Mutex;
use std::time::Duration;

use lakelift_crds::task::Connection;
use tokio::time::Instant;

use crate::lock;

/// How much of a pause may be made up for afterwards.
const CREDIT: Duration = Duration::from_millis(100);

pub(crate) struct Throttle {
    rows: Option<u64>,
    bytes: Option<u64>,
    /// When all that has been read so far will have been paid for.
    paid: Mutex<Option<Instant>>,
}

impl Throttle {
    pub(crate) fn new(connection: &Connection) -> Self {
        let (rows, bytes) = (connection.max_rows_per_second, connection.max_bytes_per_second);
        Self { rows, bytes, paid: Mutex::default() }
    }

    /// Counts a batch, and says when the session may read on.
    pub(crate) fn charge(&self, rows: usize, bytes: usize, now: Instant) -> Option<Instant> {
        let cost =
            |amount, rate: Option<u64>| Some(Duration::from_secs_f64(amount as f64 / rate? as f64));
        let cost = cost(rows, self.rows).max(cost(bytes, self.bytes))?;
        let mut paid = lock(&self.paid);
        let start = paid.map_or(now, |paid| paid.max(now.checked_sub(CREDIT).unwrap_or(now)));
        Some(*paid.insert(start + cost))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limited(rows: Option<u64>, bytes: Option<u64>) -> Throttle {
        Throttle { rows, bytes, paid: Mutex::default() }
    }

    #[test]
    fn the_tighter_limit_decides_and_sessions_share_it() {
        let (throttle, now) = (limited(Some(100), Some(1000)), Instant::now());
        assert_eq!(throttle.charge(100, 10, now), Some(now + Duration::from_secs(1)));
        assert_eq!(throttle.charge(1, 2000, now), Some(now + Duration::from_secs(3)));
        assert_eq!(limited(None, None).charge(100, 10, now), None);
    }

    #[test]
    fn a_long_pause_buys_no_burst() {
        let (throttle, start) = (limited(Some(100), None), Instant::now());
        throttle.charge(1, 0, start);
        let later = start + Duration::from_secs(60);
        assert_eq!(throttle.charge(100, 0, later), Some(later + Duration::from_secs(1) - CREDIT));
    }
}
