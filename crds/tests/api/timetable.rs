use jiff::{SignedDuration, Timestamp};
use lakelift_crds::{MigrationSpec, Timetable};
use serde_json::json;

fn timetable(cron: &str, zone: &str) -> Timetable {
    let spec = json!({"storage": {"url": "lake"}, "steps": [], "schedule": {"cron": cron, "timeZone": zone}});
    serde_json::from_value::<MigrationSpec>(spec).unwrap().limits().unwrap().timetable.unwrap()
}

#[test]
fn fields_mean_what_they_do_in_a_cron_job() {
    // 1 January 2026 is a Thursday.
    let cases = [
        ("0 0 * * 1", "2026-01-05T00:00:00Z"),
        ("0 0 * * 7", "2026-01-04T00:00:00Z"),
        ("0 0 * * sun", "2026-01-04T00:00:00Z"),
        ("0 0 20 * 6", "2026-01-03T00:00:00Z"),
        ("5/20 * * * *", "2026-01-01T00:05:00Z"),
        ("0 0 29 2 *", "2028-02-29T00:00:00Z"),
        ("*/20 * * * * *", "2026-01-01T00:00:20Z"),
    ];
    for (cron, next) in cases {
        let found = timetable(cron, "UTC").after("2026-01-01T00:00:00.5Z".parse().unwrap());
        assert_eq!(found.unwrap().to_string(), next, "{cron}");
    }
}

#[test]
fn the_latest_slot_is_the_one_that_walking_finds() {
    let mut random = fastrand::Rng::with_seed(1);
    let changes = [
        ("America/New_York", "2026-03-07"),
        ("Europe/London", "2026-10-24"),
        ("Australia/Lord_Howe", "2026-10-02"),
    ];
    for (zone, day) in changes {
        for cron in ["30 2 * * *", "15,45 1-3 * * *", "*/25 * * * *", "0 1 * * *"] {
            let timetable = timetable(cron, zone);
            let first =
                timetable.after(format!("{day}T00:00:00Z").parse::<Timestamp>().unwrap()).unwrap();
            for _ in 0..30 {
                let now = first + SignedDuration::from_secs(random.i64(0..200_000));
                let slots = std::iter::successors(Some(first), |&slot| timetable.after(slot));
                let walked = slots.take_while(|&slot| slot <= now).last().unwrap();
                assert_eq!(timetable.latest(first, now), walked, "{cron} in {zone} at {now}");
                assert!(timetable.has_slot(walked), "{cron} in {zone} at {walked}");
            }
        }
    }
}
