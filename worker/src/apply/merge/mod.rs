//! A merge, in bounded memory: two sorts that spill, with a streaming pass after each.
//!
//! The first sorts by key the changes, the keys that were deleted lately, and the stored rows that
//! may have a changed key. `resolve` reads that and says what happens to which stored row. The
//! second sorts those edits by file and row, and `patch` applies them as it copies each file.

mod patch;
mod resolve;
mod rows;
mod sieve;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow_schema::{Schema, SortOptions};
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use lakelift_crds::quantity::MIB;
use lakelift_crds::task::Output;

use super::edit::Editor;
use crate::engine::{Budget, Engine, Form, carried, column, failure, ordering, stream_of, usable};
use crate::ledger::{DataFile, Ledger, Shape, positions_folder};
use crate::table::{Part, PartWriter, Plain, Snapshot, schema};
use crate::{Result, internal, lanes};
use patch::Edits;
use resolve::Tally;
use rows::{DELETED_AT, Layout, NEW, TOMBSTONES};
use sieve::Sieve;

/// What a row in a merge-on-read log takes in its reader's memory, besides its values.
const LOGGED_ROW: u64 = 200;
/// How many times its size a log takes there.
const LOG_GROWTH: u64 = 8;

/// Whether a merge's fields fit these columns.
pub(super) fn check(output: &Output, columns: &Schema) -> Result<()> {
    for name in &output.latest_by {
        column(columns, name, "output.latestBy")?;
    }
    ordering(columns, &output.sort_by, "output.sortBy")?;
    let engine = Engine::bare(Budget::new(64 * MIB, 1, Form::Fast), 1)?;
    rows::condition(&engine, output, columns).map(drop)
}

/// The edits to one file, and perhaps the new rows of its partition.
struct Job<'a> {
    place: Vec<u8>,
    part: Option<(u32, &'a Part)>,
    takes_new: bool,
}

impl Editor<'_> {
    pub(super) async fn merge(&mut self, ledger: &mut Ledger) -> Result<()> {
        let mut base = match &self.edit.base {
            Some(base) => Snapshot::clone(base),
            None => Snapshot { parts: Vec::new(), ..Snapshot::clone(&self.given) },
        };
        // In each partition the smallest comes last, just before the new rows that may fill it.
        base.parts.sort_by_key(|part| std::cmp::Reverse(part.bytes));
        let (base, context) = (Arc::new(base), self.apply.context);
        let widths = [self.given.sizes().await?, base.sizes().await?];
        let row_bytes = widths.iter().map(|own| own.0.values().map(|size| size.bytes.max(8)).sum());
        // Less than a query gets, because files are read and written beside the sorts.
        let budget = Budget::new(usable(context) / 4, context.cores, Form::Fast);
        let engine = Engine::bare(budget, row_bytes.fold(0, u64::max) + LOGGED_ROW)?;
        let layout = Arc::new(Layout::new(self, &engine)?);

        let (mut edits, tally) =
            ledger.while_claimed(self.resolved(ledger, &base, &layout, &engine)).await?;
        self.edit.changes = tally.changes;
        self.edit.rows_gained = tally.rows_gained;
        let deleted_at = tally.deleted_at.map(|seconds| Timestamp::from_second(seconds as i64));
        self.edit.position.deleted_at = deleted_at.transpose().map_err(internal)?;
        let mut tombstones = None;
        for job in self.jobs(&base, &layout, &tally)? {
            // They sort after the edits of the partition with no name, and before all others.
            if !job.place.is_empty() && tombstones.is_none() {
                tombstones = Some(self.remember(ledger, &layout, &mut edits).await?);
            }
            self.run(ledger, job, &base, &mut edits, &tally).await?;
        }
        self.edit.position.deletes = match tombstones {
            Some(files) => files,
            None => self.remember(ledger, &layout, &mut edits).await?,
        };
        edits.end()
    }

    /// Returns when every change has been weighed, and nothing more can be refused for its key.
    async fn resolved(
        &self,
        ledger: &Ledger,
        base: &Arc<Snapshot>,
        layout: &Arc<Layout>,
        engine: &Engine,
    ) -> Result<(Edits, Tally)> {
        let sieve = Arc::new(Sieve::of(&self.given, layout, engine.budget.memory / 8).await?);
        let own = layout.clone();
        let changes = self.given.all_rows(&layout.fields).map(move |rows| own.changes(&rows?));
        let (own, since) = (layout.clone(), self.remembered_since(ledger));
        let remembered =
            self.remembered(ledger, layout)?.map(move |rows| own.tombstones(&rows?, since));
        let stored = sieve.matches(base.clone(), layout.clone(), engine.budget.lanes);
        let all = lanes::ahead(changes.chain(remembered).chain(stored).boxed());

        let sorted = |rows: lanes::Items<_>, order: &Vec<(usize, SortOptions)>| {
            let rows = stream_of(layout.schema.clone(), rows.map_err(carried));
            Ok::<_, lakelift_crds::report::Failure>(
                engine.sorted(vec![rows], order)?.map_err(failure).boxed(),
            )
        };
        let now = ledger.state.gathered().map_or_else(Timestamp::now, |(_, own)| own.since);
        let (edits, tally) = resolve::resolve(sorted(all, &layout.by_key())?, layout.clone(), now);
        let edits =
            Edits::start(sorted(lanes::ahead(edits), &layout.by_file())?, layout.clone()).await?;
        Ok((edits, tally.await.map_err(internal)?))
    }

    /// In seconds. It is the same for every try at one version.
    fn remembered_since(&self, ledger: &Ledger) -> u64 {
        let now = ledger.state.gathered().map_or_else(Timestamp::now, |(_, own)| own.since);
        (now.as_second() as u64).saturating_sub(self.apply.output().remember_deletes.as_secs())
    }

    fn tombstone_shape(&self, layout: &Layout) -> Result<Shape> {
        Ok(Shape { columns: schema::to_text(&layout.tombstone_fields())?, ..Shape::default() })
    }

    /// The keys that earlier runs deleted, with the table's columns and then the time.
    fn remembered(
        &self,
        ledger: &Ledger,
        layout: &Layout,
    ) -> Result<lanes::Items<arrow_array::RecordBatch>> {
        let table = ledger.state.tables.get(&self.intent.folder).filter(|_| layout.remembers);
        let files = table.map(|table| table.position().deletes).unwrap_or_default();
        let (folder, shape) =
            (positions_folder(&self.apply.task.name), self.tombstone_shape(layout)?);
        let snapshot = Snapshot::of_files(self.apply.storage, &folder, shape, files.iter())?;
        let time = layout.tombstone_fields().find(DELETED_AT).map(|(_, field)| field.clone());
        Ok(Arc::new(snapshot).all_rows(&layout.fields.iter().cloned().chain(time).collect()))
    }

    /// Stores the keys that are to be remembered from now on.
    async fn remember(
        &self,
        ledger: &Ledger,
        layout: &Layout,
        edits: &mut Edits,
    ) -> Result<Vec<DataFile>> {
        let (shape, target) = (self.tombstone_shape(layout)?, self.workshop.target.clone());
        let style = Arc::new(Plain::new(&shape, target.names.clone())?);
        let mut writer =
            PartWriter::new(style, target, 1, positions_folder(&self.apply.task.name))?;
        while let Some(rows) = edits.next(&[], TOMBSTONES, u64::MAX).await? {
            writer.write(&layout.as_tombstones(&rows)?).await?;
        }
        let files = writer.close().await?;
        if !ledger.place(files.iter()).await? {
            return Err(ledger.vanished());
        }
        Ok(files.into_iter().map(|file| DataFile { staged: None, ..file }).collect())
    }

    /// In the order in which their edits come.
    fn jobs<'b>(&self, base: &'b Snapshot, layout: &Layout, tally: &Tally) -> Result<Vec<Job<'b>>> {
        let mut places: BTreeSet<_> = tally.new_places.iter().cloned().collect();
        let (mut jobs, mut smallest) = (Vec::new(), HashMap::new());
        let parts =
            base.parts.iter().map(|part| layout.place_of(part)).collect::<Result<Vec<_>>>()?;
        smallest.extend(parts.iter().zip(0..));
        for ((number, part), place) in (0..).zip(&base.parts).zip(&parts) {
            let takes_new =
                smallest[place] == number && self.workshop.is_small(part) && places.remove(place);
            if takes_new || self.rewrites_all || tally.edited.contains_key(&number) {
                jobs.push(Job { place: place.clone(), part: Some((number, part)), takes_new });
            }
        }
        jobs.extend(places.into_iter().map(|place| Job { place, part: None, takes_new: true }));
        jobs.sort_by_cached_key(|job| {
            (job.place.clone(), job.part.map_or(NEW, |(number, _)| number))
        });
        Ok(jobs)
    }

    async fn run(
        &mut self,
        ledger: &mut Ledger,
        Job { place, part, takes_new }: Job<'_>,
        base: &Arc<Snapshot>,
        edits: &mut Edits,
        tally: &Tally,
    ) -> Result<()> {
        let (workshop, fields) = (&self.workshop, self.workshop.fields.clone());
        let may_log = |(number, _): &(u32, _)| {
            !takes_new && !self.rewrites_all && !tally.doubled.contains(number)
        };
        let log = part.filter(may_log).and_then(|(number, part)| {
            let (rows, bytes) = tally.edited[&number];
            let needs = bytes + rows * LOGGED_ROW + part.logs().1 * LOG_GROWTH;
            let name =
                workshop.style.log_name(part).filter(|_| needs < self.apply.context.memory / 16)?;
            Some((number, format!("{}/{name}", part.folder())))
        });
        let mut writer = match part {
            Some((_, part)) if takes_new => workshop.writer(&part.values)?.succeeding(part),
            Some((_, part)) => workshop.roomy_writer(part)?.succeeding(part),
            None => workshop.writer(&edits.layout.values_of(&place)?)?,
        };
        let (style, uploader) = (workshop.style.clone(), workshop.target.uploader.clone());
        let work = async {
            if let Some((number, path)) = log {
                return patch::log(
                    edits,
                    &place,
                    number,
                    &*style,
                    uploader.start(path.clone()),
                    &path,
                )
                .await;
            }
            if let Some((number, part)) = part {
                patch::copy(edits, &place, number, base.rows(part, &fields), &mut writer).await?;
            }
            while takes_new && let Some(rows) = edits.next(&place, NEW, u64::MAX).await? {
                writer.write(&edits.layout.as_stored(&rows)?).await?;
            }
            writer.close().await
        };
        let name = format!("{place:?} {:?} {takes_new}", part.map(|(_, part)| &part.id));
        let files = self.job(ledger, &name, work).await?;
        // What an earlier run has done is passed over.
        for file in part.map(|(number, _)| number).into_iter().chain(takes_new.then_some(NEW)) {
            while edits.next(&place, file, u64::MAX).await?.is_some() {}
        }
        let is_log = files.iter().any(|file| !file.path.ends_with(".parquet"));
        let gone = if is_log { &mut self.edit.logged } else { &mut self.edit.removed };
        gone.extend(part.map(|(_, part)| part.id.clone()));
        Ok(())
    }
}
