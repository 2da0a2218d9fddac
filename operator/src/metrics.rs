//! Prometheus metrics.
//!
//! Every label has a fixed set of values, but for a Migration's namespace and name. Those series are
//! made from the cache at each scrape, so they go when the Migration does.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use lakelift_crds::status::{JobStatus, MigrationStatus, Phase};
use lakelift_crds::{Job, Migration};
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use crate::controllers::Cache;
use crate::reconcile::Parent;
use crate::verdict::reason;

type Labels = Vec<(&'static str, String)>;
type Figure = fn(&MigrationStatus) -> Option<i64>;

const PHASES: [Phase; 6] = [
    Phase::Scheduled,
    Phase::Pending,
    Phase::Running,
    Phase::Suspended,
    Phase::Complete,
    Phase::Failed,
];

const FIGURES: [(&str, &str, Figure); 8] = [
    ("rows_read", "Rows read in the latest run", |status| Some(status.overall.progress?.rows_read)),
    ("rows_estimated", "A guess at the rows of its started steps", |status| {
        Some(status.overall.progress?.rows_estimated)
    }),
    ("rows_per_second", "The recent rate of reading", |status| status.overall.rows_per_second),
    ("retries", "Work that was tried again in the latest run", |status| {
        Some(status.overall.progress?.retries)
    }),
    ("start_timestamp_seconds", "When the latest run began", |status| {
        seconds(&status.overall.start_time)
    }),
    ("last_success_timestamp_seconds", "When all steps were last complete", |status| {
        seconds(&status.last_success_time)
    }),
    ("last_failure_timestamp_seconds", "When a run last failed", |status| {
        seconds(&status.last_failure_time)
    }),
    ("next_schedule_timestamp_seconds", "The next slot, unless suspended", |status| {
        seconds(&status.next_schedule_time)
            .filter(|_| status.overall.phase != Some(Phase::Suspended))
    }),
];

fn seconds(time: &Option<Time>) -> Option<i64> {
    time.as_ref().map(|time| time.0.as_second())
}

pub(crate) struct Metrics {
    registry: Registry,
    leader: Gauge,
    reconciles: Family<Labels, Counter>,
    reconcile_seconds: Family<Labels, Histogram>,
    watch_errors: Counter,
    runs: Family<Labels, Counter>,
    step_seconds: Histogram,
    rows: Counter,
    bytes: Counter,
    caches: Mutex<Vec<(Cache<Migration>, Cache<Job>)>>,
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let mut registry = Registry::with_prefix("lakelift");
        let to = &mut registry;
        let brief: fn() -> Histogram = || Histogram::new(exponential_buckets(0.005, 4.0, 7));
        Self {
            leader: add(to, "leader", "1 on the replica that leads", Gauge::default()),
            reconciles: add(to, "reconciles", "Reconciles, by their result", Family::default()),
            reconcile_seconds: add(
                to,
                "reconcile_duration_seconds",
                "The time of a reconcile",
                Family::new_with_constructor(brief),
            ),
            watch_errors: add(to, "watch_errors", "Watches that failed", Counter::default()),
            runs: add(to, "runs", "Runs that have ended, and how", Family::default()),
            step_seconds: add(
                to,
                "step_duration_seconds",
                "The time of a step that published",
                Histogram::new(exponential_buckets(10.0, 3.0, 9)),
            ),
            rows: add(to, "published_rows", "Rows that steps have published", Counter::default()),
            bytes: add(to, "published_bytes", "The size of their files", Counter::default()),
            caches: Mutex::default(),
            registry,
        }
    }

    pub(crate) fn lead(&self) {
        self.leader.set(1);
    }

    pub(crate) fn watch(&self, migrations: Cache<Migration>, jobs: Cache<Job>) {
        self.caches.lock().unwrap_or_else(PoisonError::into_inner).push((migrations, jobs));
    }

    pub(crate) fn watch_failed(&self) {
        self.watch_errors.inc();
    }

    pub(crate) fn reconciled(&self, kind: &str, is_ok: bool, time: Duration) {
        let (kind, result) = (("kind", kind.to_owned()), if is_ok { "ok" } else { "error" });
        self.reconcile_seconds.get_or_create(&vec![kind.clone()]).observe(time.as_secs_f64());
        self.reconciles.get_or_create(&vec![kind, ("result", result.into())]).inc();
    }

    /// The reason of an ending is never the cluster's, so it is one of a fixed set.
    pub(crate) fn ended(&self, kind: &str, status: &JobStatus) {
        let (phase, reason) = (status.phase.unwrap_or_default(), reason(status));
        let labels =
            vec![("kind", kind.into()), ("phase", format!("{phase:?}")), ("reason", reason.into())];
        self.runs.get_or_create(&labels).inc();
        if reason == "Published" {
            let progress = status.progress.unwrap_or_default();
            self.rows.inc_by(progress.rows_written.max(0) as u64);
            self.bytes.inc_by(progress.bytes.max(0) as u64);
            if let Some((start, end)) =
                seconds(&status.start_time).zip(seconds(&status.completion_time))
            {
                self.step_seconds.observe((end - start) as f64);
            }
        }
    }

    pub(crate) fn encode(&self) -> String {
        let mut page = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode_registry(&mut page, &self.registry)
            .and_then(|()| text::encode(&mut page, &self.of_resources()));
        page
    }

    fn of_resources(&self) -> Registry {
        let mut registry = Registry::with_prefix("lakelift");
        let mut gauges =
            |name: &str, help| add(&mut registry, name, help, Family::<Labels, Gauge>::default());
        let resources = gauges("resources", "Migrations and Jobs, by phase");
        let phases = gauges("migration_phase", "1 for the phase that a Migration is in");
        let figures =
            FIGURES.map(|(name, help, of)| (gauges(&format!("migration_{name}"), help), of));
        let mut counts = BTreeMap::new();
        for (migrations, jobs) in self.caches.lock().unwrap_or_else(PoisonError::into_inner).iter()
        {
            for (kind, phase) in
                ["Migration", "Job"].into_iter().flat_map(|kind| PHASES.map(|phase| (kind, phase)))
            {
                counts.entry((kind, format!("{phase:?}"))).or_insert(0);
            }
            for job in jobs.state() {
                *counts.entry(("Job", phase(&job))).or_default() += 1;
            }
            for migration in migrations.state() {
                *counts.entry(("Migration", phase(&migration))).or_default() += 1;
                let mut labels = vec![
                    ("namespace", migration.namespace().unwrap_or_default()),
                    ("name", migration.name_any()),
                ];
                let status = migration.0.as_ref().ok().and_then(|own| own.status.as_ref());
                for (gauges, of) in &figures {
                    if let Some(figure) = status.and_then(of) {
                        gauges.get_or_create(&labels).set(figure);
                    }
                }
                labels.push(("phase", phase(&migration)));
                phases.get_or_create(&labels).set(1);
            }
        }
        for ((kind, phase), count) in counts {
            resources.get_or_create(&vec![("kind", kind.into()), ("phase", phase)]).set(count);
        }
        registry
    }
}

fn phase<K: Parent>(resource: &DeserializeGuard<K>) -> String {
    let of = |own: &K| own.current_status().and_then(|status| K::overall(status).phase);
    format!("{:?}", resource.0.as_ref().map_or(Phase::Failed, |own| of(own).unwrap_or_default()))
}
