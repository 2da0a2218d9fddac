//! Compares a published dump with its database.
//!
//! The database's side is the server's own text of each value, and shares no decoder with the
//! dump. Each file is compared with the ranges that the ledger says it holds, by sums of row
//! hashes. Only where those differ are rows read again, to name their keys.

mod canonical;
mod digest;
mod lake;
mod report;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures::{FutureExt, StreamExt, TryStreamExt};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::{Consistency, OnUnrepresentable};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use super::budget::Budget;
use super::pool::Pool;
use super::resume::{Coverage, unchanged};
use super::seat::Seat;
use super::{Dump, plan};
use crate::apply::Apply;
use crate::ledger::{DataFile, Ledger, Unit};
use crate::source::{Range, Scan, Table};
use crate::storage::{Storage, file_name};
use crate::table::Snapshot;
use crate::throttle::Throttle;
use crate::verdict::{Cause, TableVerdict};
use crate::{Result, internal};
use canonical::Shape;
use digest::{Digest, Side};

/// The rows of one query, where the ledger's ranges cannot be used.
const RANGE_ROWS: u64 = 500_000;

/// Files, and the ranges whose rows they should hold.
#[derive(Default)]
struct Slice {
    /// Those that are there.
    paths: Vec<(String, u64)>,
    recorded: Vec<DataFile>,
    ranges: Vec<Range>,
    /// Absent if the ranges are not the ledger's, and so may be of any size.
    coverage: Option<Coverage>,
}

/// One table's comparison.
struct Check {
    table: Table,
    /// The same table, to be read as text.
    as_text: Table,
    shape: Arc<Shape>,
    slices: Vec<Slice>,
    /// The lake's side of the only slice, for a dataset that lives on from run to run.
    snapshot: Option<Arc<Snapshot>>,
    has_cursor: bool,
    /// What the rows read so far add up to.
    digest: RefCell<Digest>,
    /// For each slice, the source's sum less the lake's.
    balances: RefCell<Vec<u128>>,
    /// The slices to read.
    open: Vec<usize>,
    faults: RefCell<BTreeMap<String, Cause>>,
}

struct Verifier<'a> {
    dump: &'a Dump<'a>,
    storage: &'a Storage,
    budget: &'a Budget,
    throttle: Throttle,
}

impl Dump<'_> {
    pub(crate) async fn verify(
        &self,
        storage: &Storage,
        ledger: &Ledger,
    ) -> Result<Vec<TableVerdict>> {
        let (units, apply) = (
            ledger.state.published_units(),
            Apply { task: self.task, context: self.context, storage },
        );
        let mut present = HashMap::<String, Vec<_>>::new();
        for (path, size) in storage.list(&self.task.name).await? {
            // What readers pass over, we do too.
            if let Some((folder, _)) =
                path.rsplit_once('/').filter(|_| !file_name(&path).starts_with(['.', '_']))
            {
                present.entry(folder.into()).or_default().push((path.clone(), size));
            }
        }
        let sessions = self.spec.connection.max_sessions;
        self.with_seats(sessions, async |seats, budget| {
            let (step, meter) = (&self.task.name, &self.context.meter);
            let (tables, cursors) =
                plan::tables(&mut seats[0], step, self.spec, meter, |planner, _, whole| {
                    Ok((whole, planner.rule.cursor.is_some()))
                })
                .await?;
            self.context.meter.update(|progress| {
                progress.rows_estimated = tables.iter().map(|t| t.rows as i64).sum()
            });
            let mut verdicts = report::only_on_one_side(&tables, &ledger.state);
            let mut by_folder = HashMap::<_, Vec<_>>::new();
            units.iter().for_each(|unit| by_folder.entry(&unit.folder).or_default().push(unit));
            let (mut checks, policy) = (Vec::new(), self.spec.on_unrepresentable);
            for (table, has_cursor) in tables.into_iter().zip(cursors) {
                let (units, files) =
                    (by_folder.remove(&table.folder), present.remove(&table.folder));
                // No range of the source stands for one file of a dataset that runs have added to.
                if ledger.state.tables.contains_key(&table.folder) {
                    let snapshot = apply.base(ledger, &table.folder).await?.map(Arc::new);
                    checks.push(Check {
                        snapshot,
                        has_cursor,
                        ..Check::new(table, &[], Vec::new(), policy)
                    });
                } else if let Some(units) = units {
                    checks.push(Check::new(table, &units, files.unwrap_or_default(), policy));
                }
            }
            let verifier = Verifier {
                dump: self,
                storage,
                budget,
                throttle: Throttle::new(&self.spec.connection),
            };
            verdicts.extend(verifier.compare(seats, checks).await?);
            verdicts.sort_by(|a, b| a.name.cmp(&b.name));
            Ok(verdicts)
        })
        .await
    }
}

impl Check {
    fn new(
        table: Table,
        units: &[&Unit],
        mut present: Vec<(String, u64)>,
        policy: OnUnrepresentable,
    ) -> Self {
        let fitting = |unit: &&Unit| Coverage::of(unit).filter(|coverage| coverage.fits(&table));
        let coverages: Option<Vec<_>> = units.iter().map(fitting).collect();
        let mut slices = Vec::new();
        for (unit, coverage) in units.iter().zip(coverages.iter().flatten()) {
            let paths = present
                .extract_if(.., |(path, _)| unit.files.iter().any(|file| file.path == *path))
                .collect();
            let ranges = coverage.ranges.iter().map(|scanned| scanned.range.clone()).collect();
            slices.push(Slice {
                paths,
                recorded: unit.files.clone(),
                ranges,
                coverage: Some(coverage.clone()),
            });
        }
        // The last slice is whatever the ledger does not account for, on either side.
        let covered = |part: &str| {
            slices
                .iter()
                .flat_map(|slice| &slice.ranges)
                .filter(|range| range.part == part)
                .collect()
        };
        let ranges = table
            .parts
            .iter()
            .flat_map(|part| Range::gaps(&part.name, covered(&part.name)))
            .collect();
        let recorded = units
            .iter()
            .filter(|_| coverages.is_none())
            .flat_map(|unit| unit.files.clone())
            .collect();
        slices.push(Slice { paths: present, recorded, ranges, coverage: None });
        let rows = units
            .iter()
            .flat_map(|unit| &unit.files)
            .map(|file| file.rows)
            .sum::<u64>()
            .max(table.rows);
        Self {
            as_text: canonical::as_text(&table),
            shape: Arc::new(Shape::of(&table, policy)),
            digest: RefCell::new(Digest::sums(rows)),
            balances: RefCell::new(vec![0; slices.len()]),
            open: (0..slices.len()).collect(),
            faults: RefCell::default(),
            snapshot: None,
            has_cursor: false,
            table,
            slices,
        }
    }

    fn blank(&self) -> Digest {
        self.digest.borrow().blank()
    }

    fn add(&self, slice: usize, digest: Digest) {
        let balance = &mut self.balances.borrow_mut()[slice];
        *balance = balance.wrapping_add(digest.balance());
        self.digest.borrow_mut().absorb(digest);
    }

    fn note(&self, cause: Cause, finding: String) {
        self.faults.borrow_mut().insert(finding, cause);
    }
}

impl Verifier<'_> {
    async fn compare(
        &self,
        seats: &mut [Seat],
        mut checks: Vec<Check>,
    ) -> Result<Vec<TableVerdict>> {
        self.read(seats, &checks).await?;
        if self.dump.spec.consistency == Consistency::Snapshot {
            self.count(seats, &checks).await?;
        }
        let mut verdicts = Vec::new();
        for check in &mut checks {
            let balances = check.balances.get_mut();
            check.open.retain(|&slice| balances[slice] != 0);
            let mut verdict = TableVerdict::counted(&check.table.name, check.digest.get_mut());
            // Rows that only moved from one range to another cancel out.
            if let Some(closer) =
                check.digest.get_mut().closer_look(self.budget.encoder, check.table.columns.len())
            {
                *check.digest.get_mut() = closer;
                self.read(seats, std::slice::from_ref(check)).await?;
                self.find_causes(seats, check).await?;
                verdict.name_keys(check.digest.get_mut(), &check.table);
            }
            verdict.explain(check.faults.take());
            verdicts.push(verdict);
        }
        Ok(verdicts)
    }

    /// Reads both sides of the open slices.
    async fn read(&self, seats: &mut [Seat], checks: &[Check]) -> Result<()> {
        let slices =
            || checks.iter().flat_map(|check| check.open.iter().map(move |&slice| (check, slice)));
        let ranges = slices().flat_map(|(check, slice)| {
            check.slices[slice].ranges.iter().map(move |range| (check, slice, range.clone()))
        });
        let source = Pool::run(
            seats,
            "verifying",
            ranges.collect(),
            async |seat, (check, slice, range), pool| {
                if check.slices[*slice].coverage.is_none() {
                    let context = (&check.table, &*range);
                    let key = seat
                        .call(&context, &|session, (table, range)| {
                            session.cut(table, range, RANGE_ROWS)
                        })
                        .await?;
                    if let Some(rest) = key.and_then(|key| range.split_off(key)) {
                        pool.add((*check, *slice, rest));
                    }
                }
                self.read_range(seat, check, range).await.map(|digest| check.add(*slice, digest))
            },
        );
        let files = slices().flat_map(|(check, slice)| {
            check.slices[slice].paths.iter().map(move |file| Ok((check, slice, file)))
        });
        let lake = futures::stream::iter(files).try_for_each_concurrent(
            self.budget.sessions.min(self.dump.context.cores),
            async |(check, slice, (path, size))| {
                match lake::digest(self.storage, path, *size, check.shape.clone(), check.blank())
                    .await?
                {
                    Ok(digest) => check.add(slice, digest),
                    Err(fault) => check
                        .note(fault.cause, format!("{}: {}", self.storage.url(path), fault.words)),
                }
                Ok(())
            },
        );
        let tables = checks.iter().filter(|check| !check.open.is_empty());
        let tables = tables.filter_map(|check| Some((check, check.snapshot.as_ref()?)));
        let parts = tables
            .flat_map(|(check, own)| own.parts.iter().map(move |part| Ok((check, own, part))));
        let parts = futures::stream::iter(parts).try_for_each_concurrent(
            self.budget.sessions.min(self.dump.context.cores),
            async |(check, snapshot, part)| {
                match lake::digest_part(snapshot, part, check.shape.clone(), check.blank()).await? {
                    Ok(digest) => check.add(0, digest),
                    Err(fault) => check.note(fault.cause, fault.words),
                }
                Ok(())
            },
        );
        futures::try_join!(source, async { lake.await.and(parts.await) }).map(drop)
    }

    async fn read_range(&self, seat: &mut Seat, check: &Check, range: &Range) -> Result<Digest> {
        let (watchdog, mut digest) = (seat.watchdog(), check.blank());
        let limits = self.budget.batch_limits(&self.dump.spec.connection);
        let mut batches = seat.session().await?.scan(Scan { table: &check.as_text, range, limits });
        while let Some(batch) = watchdog.watch(batches.next().map(Option::transpose)).await? {
            let resume_at = self.throttle.charge(batch.rows, batch.bytes, Instant::now());
            self.dump.context.meter.update(|progress| progress.rows_read += batch.rows as i64);
            let shape = check.shape.clone();
            let adding = spawn_blocking(move || {
                digest.add(Side::Source, &shape, &shape.database_rows(&batch));
                digest
            });
            digest = adding.await.map_err(internal)?;
            if let Some(instant) = resume_at {
                sleep_until(instant).await;
            }
        }
        Ok(digest)
    }

    /// Both sides were read by the same ranges, so only a plain count can show a fault in those.
    async fn count(&self, seats: &mut [Seat], checks: &[Check]) -> Result<()> {
        Pool::run(seats, "counting", checks.iter().collect(), async |seat, check, _| {
            let mut counted = 0;
            for sql in check.table.count_sql() {
                match seat
                    .call(&(&check.table, sql), &|session, (table, sql)| session.query(table, sql))
                    .await
                {
                    Ok(rows) => {
                        counted += rows
                            .iter()
                            .flatten()
                            .flatten()
                            .filter_map(|count| count.parse::<u64>().ok())
                            .sum::<u64>()
                    }
                    Err(failure)
                        if matches!(
                            failure.reason,
                            Reason::SourceStalled | Reason::SourceUnavailable
                        ) =>
                    {
                        let warning = format!(
                            "table `{}` was compared, but not counted whole: {failure}",
                            check.table.name
                        );
                        self.dump.context.meter.warn(warning);
                        return Ok(());
                    }
                    Err(failure) => return Err(failure),
                }
            }
            let read = check.digest.borrow().rows[Side::Source as usize];
            if counted != read {
                let finding =
                    format!("its ranges hold {read} rows, but the database counts {counted}");
                check.note(Cause::CopyWrong, finding);
            }
            Ok(())
        })
        .await
    }

    /// Asks of each slice that differs whether its files, or else its ranges, have changed.
    async fn find_causes(&self, seats: &mut [Seat], check: &Check) -> Result<()> {
        if check.snapshot.is_some() || check.has_cursor {
            let finding = match check.has_cursor {
                true => {
                    "a cursor sees no deletes, nor a change that leaves it as it was. A run with output.mode: replace copies the table afresh"
                }
                false => "the database or the table may have been written to since the last run",
            };
            check.note(Cause::DatabaseProbablyChanged, finding.into());
            if self.dump.task.output.delete_when.is_some() {
                let finding = "rows that output.deleteWhen took out count as missing while the database has them";
                check.note(Cause::DatabaseProbablyChanged, finding.into());
            }
            return Ok(());
        }
        let mut intact = Vec::new();
        for slice in check.open.iter().map(|&slice| &check.slices[slice]) {
            match lake::damage(self.storage, &slice.recorded, &slice.paths).await? {
                Some(finding) => check.note(Cause::CopyDamaged, finding),
                None => intact.push(slice),
            }
        }
        Pool::run(seats, "verifying", intact, async |seat, slice, _| {
            let proof = match &slice.coverage {
                Some(coverage) => seat.call(&(&check.table, coverage), &|session, (table, coverage)| unchanged(session, table, coverage).boxed()).await?,
                None => None,
            };
            let (cause, finding) = match proof {
                Some(true) => (Cause::CopyWrong, "neither the files nor the rows have changed, so the dump was wrong. Please report it"),
                Some(false) => (Cause::DatabaseChanged, "the files are as they were written, and the table has been written to since"),
                None => (Cause::DatabaseProbablyChanged, "the files are as they were written, and the database may have changed since"),
            };
            check.note(cause, finding.into());
            Ok::<_, Failure>(())
        })
        .await
    }
}
