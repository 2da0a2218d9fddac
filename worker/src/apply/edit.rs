//! Writes the files by which one dataset takes a run's rows.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_schema::Fields;
use datafusion::common::ScalarValue;
use futures::TryStreamExt;
use lakelift_crds::quantity::MIB;
use lakelift_crds::report::{Changes, Reason};
use lakelift_crds::spec::{Format, Mode};

use super::Apply;
use crate::engine::usable;
use crate::ledger::{
    DataFile, Intent, Kept, Ledger, Operation, Position, Proposal, Rewrite, Shape, files,
};
use crate::output::{Target, hive};
use crate::storage::file_name;
use crate::table::{Part, PartWriter, Plain, Snapshot, Style, schema};
use crate::{Result, lanes};

/// Each thread that encodes holds on to some of the blocks that it has used.
const PER_THREAD: u64 = 128 * MIB;

/// The difference between a dataset and its next version.
#[derive(Default)]
pub(super) struct Edit {
    pub(super) base: Option<Arc<Snapshot>>,
    pub(super) version: u64,
    pub(super) shape: Shape,
    /// The ids of the parts that go, and of those that get a log.
    pub(super) removed: Vec<String>,
    pub(super) logged: Vec<String>,
    pub(super) files: Vec<DataFile>,
    pub(super) changes: Changes,
    pub(super) rows_gained: i64,
    pub(super) position: Position,
}

impl Edit {
    pub(super) fn is_empty(&self) -> bool {
        let is_alike = |base: &Arc<Snapshot>| {
            base.shape.columns == self.shape.columns
                && base.shape.partition_by == self.shape.partition_by
        };
        self.files.is_empty() && self.removed.is_empty() && self.base.as_ref().is_some_and(is_alike)
    }

    pub(super) fn proposal(self, ledger: &Ledger, table: Kept, operation: Operation) -> Proposal {
        let Self { base, version, shape, removed, logged, files, .. } = self;
        let (base, removed) = (base.map(|base| base.version), [removed, logged].concat());
        let (time, writer) = (jiff::Timestamp::now(), ledger.id.clone());
        Proposal { table, base, version, time, writer, operation, shape, removed, files }
    }

    /// The files and bytes of the next version.
    pub(super) fn size(&self) -> (u64, u64) {
        let removed: HashSet<_> = self.removed.iter().collect();
        let staying =
            self.base.iter().flat_map(|base| &base.parts).filter(|own| !removed.contains(&own.id));
        let old = staying.map(|part| (1 + part.logs().0.len() as u64, part.bytes + part.logs().1));
        let all = old.chain(self.files.iter().map(|file| (1, file.bytes)));
        all.fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1))
    }
}

/// Makes the files of one version of a dataset.
pub(super) struct Workshop {
    pub(super) folder: String,
    pub(super) shape: Shape,
    /// The table's columns, and then those that the format carries.
    pub(super) fields: Fields,
    pub(super) style: Arc<dyn Style>,
    pub(super) target: Target,
    /// How many may encode at once.
    threads: usize,
}

impl Workshop {
    pub(super) fn new(
        apply: &Apply,
        ledger: &Ledger,
        folder: &str,
        shape: &Shape,
        version: u64,
    ) -> Result<Self> {
        let style = match apply.output().format {
            Format::Parquet => Arc::new(Plain::new(shape, ledger.names())?),
            _ => apply.log(folder)?.style(shape, version, ledger.names())?,
        };
        Ok(Self {
            fields: [&schema::from_text(&shape.columns)?[..], &style.carried()].concat().into(),
            target: Target::new(
                apply.storage,
                ledger.names(),
                apply.output(),
                usable(apply.context),
                2,
            ),
            threads: apply.context.cores.min((usable(apply.context) / PER_THREAD) as usize).max(1),
            folder: folder.into(),
            shape: shape.clone(),
            style,
        })
    }

    /// For the partition with these values.
    pub(super) fn writer(&self, values: &[ScalarValue]) -> Result<PartWriter> {
        let mut folder = self.folder.clone();
        for (name, value) in self.shape.partition_by.iter().zip(values) {
            let text = (!value.is_null()).then(|| value.to_string());
            folder = format!("{folder}/{}", hive::folder(name, text.as_deref())?);
        }
        PartWriter::new(self.style.clone(), self.target.clone(), self.threads, folder)
    }

    /// For a file that may come out a little larger than it was.
    pub(super) fn roomy_writer(&self, part: &Part) -> Result<PartWriter> {
        Ok(self.writer(&part.values)?.up_to(self.target.file_bytes * 3 / 2))
    }

    pub(super) fn is_small(&self, part: &Part) -> bool {
        part.is_small(self.target.file_bytes)
    }

    /// Writes parts again, with the columns `fields`.
    pub(super) async fn copy(
        from: &Arc<Snapshot>,
        parts: &[&Part],
        fields: &Fields,
        mut writer: PartWriter,
    ) -> Result<Vec<DataFile>> {
        for part in parts {
            let mut batches = lanes::ahead(from.rows(part, fields));
            while let Some(batch) = batches.try_next().await? {
                writer.write(&batch).await?;
            }
        }
        writer.close().await
    }
}

pub(super) struct Editor<'a> {
    pub(super) apply: &'a Apply<'a>,
    pub(super) intent: &'a Intent,
    pub(super) workshop: Workshop,
    /// The verb's files.
    pub(super) given: Arc<Snapshot>,
    /// Whether no old file can stay as it is.
    pub(super) rewrites_all: bool,
    pub(super) edit: Edit,
}

impl<'a> Editor<'a> {
    pub(super) async fn new(
        apply: &'a Apply<'a>,
        ledger: &Ledger,
        intent: &'a Intent,
    ) -> Result<Self> {
        let (folder, is_plain) = (&intent.folder, apply.output().format == Format::Parquet);
        let base = match is_plain && intent.mode == Mode::Replace {
            true => None,
            false => apply.base(ledger, folder).await?.map(Arc::new),
        };
        let (mut shape, mut rewrites_all) = (intent.shape.clone(), false);
        if let Some(base) = &base {
            if !is_plain && !ledger.state.tables.contains_key(folder) {
                return Err(Reason::ForeignFiles.because(format!(
                    "{} is a table that Lakelift did not make. Nothing was changed. Move it away",
                    base.place.url()
                )));
            }
            base.obstacle.clone().map_or(Ok(()), Err)?;
            let evolved = apply.fit(intent, base)?;
            // Readers of plain Parquet take the columns of any one file for those of all.
            rewrites_all = evolved.is_widened || is_plain && evolved.fields != base.fields;
            shape.columns = schema::to_text(&evolved.fields)?;
        }
        let known = ledger.state.tables.get(folder).filter(|_| !is_plain && base.is_none());
        if let Some(version) = known.and_then(|table| table.version) {
            return Err(Reason::InputUnreadable.because(format!(
                "{} had version {version}, and its log now has none that can be read. Restore the \
                 log, or move the folder away to start the dataset anew",
                apply.storage.url(folder)
            )));
        }
        let number = base.as_ref().map(|base| base.version);
        let mut earlier = ledger.state.rewrites().iter();
        let version = match earlier.rfind(|own| own.folder == *folder && own.base == number) {
            Some(earlier) => earlier.version,
            None if is_plain => 0,
            None => apply.log(folder)?.next_version(number).await?,
        };
        // A merge's changes come in no order, and so in no partitions.
        let mut given = intent.shape.clone();
        given.partition_by.retain(|_| intent.mode != Mode::Merge);
        let given = Snapshot::of_files(
            apply.storage,
            &intent.written_to,
            given,
            Self::written(ledger, intent),
        )?;
        Ok(Self {
            workshop: Workshop::new(apply, ledger, folder, &shape, version)?,
            edit: Edit {
                base,
                version,
                shape,
                position: intent.position.clone(),
                ..Edit::default()
            },
            given: Arc::new(given),
            apply,
            intent,
            rewrites_all,
        })
    }

    fn written<'l>(ledger: &'l Ledger, intent: &Intent) -> impl Iterator<Item = &'l DataFile> {
        let units =
            ledger.state.pending_units().iter().filter(|unit| unit.folder == intent.written_to);
        units.flat_map(|unit| files(std::slice::from_ref(unit))).filter(|file| file.rows > 0)
    }

    pub(super) async fn edit(mut self, ledger: &mut Ledger) -> Result<Edit> {
        if self.intent.mode == Mode::Merge {
            Box::pin(self.merge(ledger)).await?;
            return Ok(self.edit);
        }
        let (fields, rewrites_all) = (self.workshop.fields.clone(), self.rewrites_all);
        if let Some(base) = self.edit.base.clone() {
            for part in base.parts.iter().filter(|_| rewrites_all) {
                let writer = self.workshop.roomy_writer(part)?.succeeding(part);
                self.job(ledger, &part.id, Workshop::copy(&base, &[part], &fields, writer)).await?;
            }
            if self.rewrites_all || self.intent.mode == Mode::Replace {
                self.edit.removed = base.parts.iter().map(|part| part.id.clone()).collect();
            }
        }
        let given = self.given.clone();
        if self.intent.written_to == self.intent.folder {
            self.edit.files.extend(Self::written(ledger, self.intent).cloned());
        } else {
            for part in &given.parts {
                let writer = self.workshop.roomy_writer(part)?;
                self.job(
                    ledger,
                    file_name(&part.id),
                    Workshop::copy(&given, &[part], &fields, writer),
                )
                .await?;
            }
        }
        self.edit.changes.inserted = given.count().await?;
        self.edit.rows_gained = self.edit.changes.inserted as i64;
        Ok(self.edit)
    }

    /// Does a piece of work and enters its files, unless an earlier run has done that.
    pub(super) async fn job(
        &mut self,
        ledger: &mut Ledger,
        job: &str,
        work: impl Future<Output = Result<Vec<DataFile>>>,
    ) -> Result<Vec<DataFile>> {
        let (base, version) = (self.edit.base.as_ref().map(|base| base.version), self.edit.version);
        let (folder, job) =
            (self.intent.folder.clone(), lakelift_crds::digest(&job)[..24].to_owned());
        let is_same = |own: &&Rewrite| {
            (&own.folder, &own.job, own.base, own.version) == (&folder, &job, base, version)
        };
        let mut earlier =
            ledger.state.rewrites().iter().rfind(is_same).map(|own| own.files.clone());
        for file in earlier.clone().into_iter().flatten() {
            if !self.apply.storage.holds(&file.path, &file.staged.unwrap_or_default()).await? {
                earlier = None;
            }
        }
        let files = match earlier {
            Some(files) => files,
            None => {
                let files = ledger.while_claimed(Box::pin(work)).await?;
                ledger
                    .rewritten(Rewrite { folder, base, version, job, files: files.clone() })
                    .await?;
                files
            }
        };
        self.edit.files.extend(files.clone());
        Ok(files)
    }
}
