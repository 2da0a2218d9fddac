//! One version of a dataset: its columns and its files.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::Fields;
use datafusion::common::ScalarValue;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Failure;
use roaring::RoaringTreemap;

use super::{Opened, Place, schema};
use crate::engine::sizes::Columns;
use crate::lanes::Items;
use crate::ledger::{DataFile, Shape, Unit, files};
use crate::output::hive;
use crate::storage::{CONCURRENCY, Storage};
use crate::{Result, internal};

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) place: Place,
    pub(crate) version: u64,
    /// In held types.
    pub(crate) fields: Fields,
    /// The same, with the names that its files use.
    pub(crate) stored: Fields,
    pub(crate) shape: Shape,
    /// Whether the partition columns are left out of its files.
    pub(crate) is_folded: bool,
    pub(crate) parts: Vec<Part>,
    /// Why we cannot write to the table, if we cannot.
    pub(crate) obstacle: Option<Failure>,
}

/// A file, with whatever changes its rows as they are read.
#[derive(Clone, Default)]
pub(crate) struct Part {
    /// Two parts of one table that have the same id have the same rows.
    pub(crate) id: String,
    /// From the storage's root. For a Hudi slice with no base file, its first log's.
    pub(crate) path: String,
    /// Of that file. 0 if it is no Parquet.
    pub(crate) bytes: u64,
    /// If the log says.
    pub(crate) rows: Option<u64>,
    /// Its partition's value in each of `shape.partition_by`.
    pub(crate) values: Vec<ScalarValue>,
    pub(crate) overlay: Option<Overlay>,
}

type Deletions = dyn Fn() -> BoxFuture<'static, Result<RoaringTreemap>> + Send + Sync;
/// Takes the columns' names, and the rows in a batch.
type Merged = dyn Fn(Vec<String>, usize) -> Items<RecordBatch> + Send + Sync;

#[derive(Clone)]
pub(crate) enum Overlay {
    /// Delta's deletion vector.
    Deleted(Arc<Deletions>),
    /// Hudi's log files: the versions that wrote them, and their size.
    #[cfg_attr(not(feature = "hudi"), expect(dead_code))]
    Logs { versions: Vec<u64>, bytes: u64, rows: Arc<Merged> },
}

impl Part {
    pub(crate) fn logs(&self) -> (&[u64], u64) {
        match &self.overlay {
            Some(Overlay::Logs { versions, bytes, .. }) => (versions, *bytes),
            _ => (&[], 0),
        }
    }

    pub(crate) fn is_small(&self, target_bytes: u64) -> bool {
        self.bytes < target_bytes / 2
    }

    pub(crate) fn folder(&self) -> &str {
        self.path.rsplit_once('/').map_or("", |(folder, _)| folder)
    }
}

impl Snapshot {
    /// Of files that we wrote in a folder, where the columns `shape.partition_by` are Hive folders.
    pub(crate) fn of_files<'a>(
        storage: &Storage,
        folder: &str,
        shape: Shape,
        files: impl Iterator<Item = &'a DataFile>,
    ) -> Result<Self> {
        let fields = schema::from_text(&shape.columns)?;
        let place = Place { storage: storage.clone(), folder: folder.into() };
        let mut snapshot = Self::empty(place, fields, shape);
        for file in files.filter(|file| file.rows > 0) {
            let texts = hive::pairs(snapshot.place.inner(&file.path)).into_iter().map(|own| own.1);
            snapshot.parts.push(Part {
                id: file.path.clone(),
                path: file.path.clone(),
                bytes: file.bytes,
                rows: Some(file.rows),
                values: snapshot.values(texts)?,
                overlay: None,
            });
        }
        Ok(snapshot)
    }

    /// Of a published plain dataset, whose columns one footer gives.
    pub(crate) async fn of_units(storage: &Storage, units: &[Unit]) -> Result<Option<Self>> {
        let Some(unit) = units.iter().find(|unit| !unit.files.is_empty()) else { return Ok(None) };
        let footer = Opened::footer(storage, &unit.files[0].path, unit.files[0].bytes).await?;
        let folded = unit.partition_by.iter().map(|column| column.field());
        let fields = footer.schema().fields().iter().cloned().chain(folded).collect();
        let shape = Shape {
            columns: schema::to_text(&schema::held(&fields)?)?,
            partition_by: unit.partition_by.iter().map(|column| column.name.clone()).collect(),
            ..Shape::default()
        };
        Self::of_files(storage, &unit.folder, shape, files(units)).map(Some)
    }

    pub(super) fn empty(place: Place, fields: Fields, shape: Shape) -> Self {
        let (stored, parts) = (fields.clone(), Vec::new());
        Self { place, version: 0, fields, stored, shape, is_folded: true, parts, obstacle: None }
    }

    /// A partition's values from their texts. Empty text is NULL, as Delta has it.
    pub(super) fn values(
        &self,
        texts: impl Iterator<Item = Option<String>>,
    ) -> Result<Vec<ScalarValue>> {
        let value = |(name, text): (&String, Option<String>)| {
            let (_, field) = self.fields.find(name).ok_or_else(|| internal("no such column"))?;
            let value = ScalarValue::Utf8(text.filter(|text| !text.is_empty()));
            value.cast_to(field.data_type()).map_err(|error| self.place.unreadable(error))
        };
        self.shape.partition_by.iter().zip(texts).map(value).collect()
    }

    /// Tells its files from those of any other table.
    pub(crate) fn digest(&self) -> String {
        lakelift_crds::digest(&self.parts.iter().map(|part| &part.id).collect::<Vec<_>>())
    }

    /// The same, less the parts that another version has too.
    pub(crate) fn without(&self, other: &Self) -> Self {
        let shared: HashSet<_> = other.parts.iter().map(|part| &part.id).collect();
        let own = self.parts.iter().filter(|part| !shared.contains(&part.id));
        Self { parts: own.cloned().collect(), ..self.clone() }
    }

    /// The same rows as a later version would show them. The error says what is in the way.
    pub(crate) fn with_columns_of(self, later: &Self) -> Result<Self, String> {
        // By the names in the files, which a renaming leaves as they are.
        schema::evolve(&self.stored, &later.stored)?;
        let (fields, stored) = (later.fields.clone(), later.stored.clone());
        Ok(Self { fields, stored, ..self })
    }

    /// Guesses at its columns' sizes, and at the bytes of a row in a file, from one footer.
    pub(crate) async fn sizes(self: &Arc<Self>) -> Result<(Columns, u64)> {
        let per_row = |part: &&Part| part.bytes / part.rows.unwrap_or(1).max(1);
        match self.parts.iter().max_by_key(per_row) {
            Some(part) => Ok(self.open(part).await?.sizes()),
            None => Ok((Columns::new(), 1)),
        }
    }

    pub(crate) async fn count(self: &Arc<Self>) -> Result<u64> {
        let count = async |part: Part| match part.rows {
            Some(rows) => Ok(rows),
            None => self.open(&part).await?.count().await,
        };
        // Logs are merged in memory.
        let at_once =
            if self.parts.iter().any(|own| own.overlay.is_some()) { 1 } else { CONCURRENCY };
        let counts = futures::stream::iter(self.parts.clone()).map(count).buffer_unordered(at_once);
        counts.try_fold(0, async |sum, rows| Ok(sum + rows)).await
    }
}
