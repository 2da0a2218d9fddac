//! The figures that a driver tells the operator, and how fast they move.

use std::collections::VecDeque;
use std::time::Duration;

use lakelift_crds::report::Progress;

/// The rate is that of about this long.
const WINDOW: Duration = Duration::from_secs(30);

/// Figures at times since the start, oldest first.
#[derive(Default)]
pub(crate) struct Pace(VecDeque<(Duration, Progress)>);

impl Pace {
    /// The figures to tell, and rows per second.
    ///
    /// Each new figure is a write of the status, which wakes whatever watches it. So they stand for
    /// a while, and longer as the run goes on.
    pub(crate) fn tell(&mut self, now: Duration, progress: Progress) -> (Progress, i64) {
        let stands = (now / 20).clamp(Duration::from_millis(1500), WINDOW / 3);
        if self.0.back().is_none_or(|(told, _)| now >= *told + stands) {
            // Rows that a new pass of a dump keeps, or gives up, were not read just now.
            self.0.retain(|(told, before)| {
                now < *told + WINDOW && before.rows_read <= progress.rows_read
            });
            self.0.push_back((now, progress));
        }
        let (Some((then, first)), Some((now, last))) = (self.0.front(), self.0.back()) else {
            return (progress, 0);
        };
        let read = |progress: &Progress| progress.rows_read - progress.rows_reused;
        let (rows, time) =
            if now == then { (read(last), *now) } else { (read(last) - read(first), *now - *then) };
        (*last, (rows.max(0) as f64 / time.as_secs_f64().max(1.0)) as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_recent_and_leaves_out_rows_that_were_kept() {
        let mut pace = Pace::default();
        let mut tell = |second, rows_read, rows_reused| {
            let progress = Progress { rows_read, rows_reused, ..Progress::default() };
            let (told, rate) = pace.tell(Duration::from_secs(second), progress);
            (told.rows_read, rate)
        };
        assert_eq!(tell(0, 0, 0), (0, 0));
        assert_eq!(tell(2, 9200, 9000), (9200, 100));
        assert_eq!(tell(3, 9300, 9000), (9200, 100));
        assert_eq!(tell(20, 11_000, 9000), (11_000, 100));
        assert_eq!(tell(40, 11_000, 9000), (11_000, 0));
    }
}
