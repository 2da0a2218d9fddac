//! A dataset as a table of the engine's.

use std::sync::Arc;

use arrow_schema::{FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, ScalarValue, Statistics};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result as EngineResult;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::union::UnionExec;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};
use parquet::errors::ParquetError;

use super::parts::Parts;
use super::scan::{ReadWhole, WholeFiles};
use super::sizes::{self, Columns};
use super::{Plan, Share, failure};
use crate::files::{Listing, Reader, Records};
use crate::ledger::{DataFile, PartitionColumn, Unit};
use crate::output::{StoredFile, hive, unreadable};
use crate::storage::Storage;
use crate::table::Snapshot;
use crate::{Meter, Result, internal, sequence};

#[derive(Clone)]
pub(super) struct DatasetTable {
    storage: Storage,
    /// The storage's name in the engine.
    pub(super) store: ObjectStoreUrl,
    schema: TableSchema,
    /// For the files that the engine does not read by itself.
    reader: Option<Arc<dyn ReadWhole>>,
    /// Each with its number of rows, or a guess at it.
    files: Vec<(PartitionedFile, u64)>,
    pub(super) columns: Columns,
}

impl std::fmt::Debug for DatasetTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.store.as_str())
    }
}

impl DatasetTable {
    /// `number` sets it apart from the step's other entries of `files`.
    pub(super) fn of_files(
        reader: Reader,
        Listing { files, partitions, .. }: Listing,
        number: usize,
    ) -> Result<Self> {
        let file = |(place, file): (usize, ObjectMeta)| {
            let values =
                partitions.values.iter().map(|values| ScalarValue::try_from_array(values, place));
            let rows = file.size / reader.stored_row_bytes;
            Ok((
                PartitionedFile::from(file)
                    .with_partition_values(values.collect::<EngineResult<_>>()?),
                rows,
            ))
        };
        Ok(Self {
            storage: reader.storage.clone(),
            store: ObjectStoreUrl::parse(format!("lakelift://files-{number}")).map_err(failure)?,
            files: files
                .into_iter()
                .enumerate()
                .map(file)
                .collect::<EngineResult<_>>()
                .map_err(failure)?,
            schema: TableSchema::builder(Arc::new(Schema::new(reader.fields.clone())))
                .with_table_partition_cols(partitions.fields)
                .build(),
            columns: reader.columns.clone(),
            reader: Some(Arc::new(reader)),
        })
    }

    /// `number` sets it apart from the step's other inputs.
    pub(super) async fn of_snapshot(snapshot: Snapshot, number: usize) -> Result<Self> {
        let snapshot = Arc::new(snapshot);
        let (columns, row_bytes) = snapshot.sizes().await?;
        let folded = if snapshot.is_folded { &snapshot.shape.partition_by[..] } else { &[] };
        let inside = snapshot.fields.iter().filter(|field| !folded.contains(field.name())).cloned();
        let partitions =
            folded.iter().filter_map(|name| Some(snapshot.fields.find(name)?.1.clone()));
        let partitions: Vec<_> = partitions.collect();
        let file = |part: &crate::table::Part| {
            let values = part.values.iter().zip(&partitions);
            let values = values.map(|(value, field)| value.cast_to(field.data_type()));
            let mut listed = PartitionedFile::new("", part.bytes)
                .with_partition_values(values.collect::<EngineResult<_>>().map_err(failure)?);
            listed.object_meta.location = Path::parse(&part.path).map_err(internal)?;
            Ok((listed, part.rows.unwrap_or((part.bytes + part.logs().1) / row_bytes)))
        };
        Ok(Self {
            storage: snapshot.place.storage.clone(),
            store: ObjectStoreUrl::parse(format!("lakelift://table-{number}")).map_err(failure)?,
            files: snapshot.parts.iter().map(file).collect::<Result<_>>()?,
            schema: TableSchema::builder(Arc::new(Schema::new(inside.collect::<Vec<_>>())))
                .with_table_partition_cols(partitions)
                .build(),
            columns,
            reader: Some(Arc::new(Parts::new(snapshot))),
        })
    }

    /// Reads one footer or header: that of the file whose rows are largest.
    pub(super) async fn open(storage: &Storage, units: &[&Unit], meter: &Meter) -> Result<Self> {
        let files = || units.iter().flat_map(|unit| &unit.files);
        let sample = files()
            .max_by_key(|file| file.bytes / file.rows.max(1))
            .ok_or_else(|| internal("a dataset has no file"))?;
        let partition_by = units
            .iter()
            .find(|unit| !unit.files.is_empty())
            .map_or(&[][..], |unit| &unit.partition_by);
        let partitions: Vec<_> = partition_by.iter().map(PartitionColumn::field).collect();
        let (path, size) = (sample.path.clone(), sample.bytes);
        let (inside, columns, reader) = if path.ends_with(sequence::SUFFIX) {
            let records =
                Records::open(&units[0].dataset, storage, (&path, size), None, meter).await?;
            let is_inside =
                |field: &&FieldRef| partitions.iter().all(|own| own.name() != field.name());
            let inside: Vec<_> = records.decoder.fields.iter().filter(is_inside).cloned().collect();
            (Arc::new(Schema::new(inside)), records.sizes(), Some(Arc::new(records) as _))
        } else {
            let footer = StoredFile { storage: storage.clone(), path, size }.open().await;
            let footer = footer.map_err(|error| unreadable(&storage.url(&sample.path), error))?;
            (footer.schema().clone(), sizes::of_footer(footer.metadata()), None)
        };
        let file = |file: &DataFile| {
            let values = hive::pairs(&file.path).into_iter().zip(&partitions);
            let values =
                values.map(|((_, text), field)| ScalarValue::Utf8(text).cast_to(field.data_type()));
            let mut listed = PartitionedFile::new("", file.bytes)
                .with_partition_values(values.collect::<EngineResult<_>>().map_err(failure)?);
            // Our names are stored as they are, with no further escaping.
            listed.object_meta.location = Path::parse(&file.path).map_err(internal)?;
            Ok((listed, file.rows))
        };
        Ok(Self {
            storage: storage.clone(),
            store: ObjectStoreUrl::parse("lakelift://storage").map_err(failure)?,
            reader,
            files: files()
                .filter(|file| file.rows > 0 || partitions.is_empty())
                .map(file)
                .collect::<Result<_>>()?,
            columns,
            schema: TableSchema::builder(inside).with_table_partition_cols(partitions).build(),
        })
    }

    pub(super) fn rows(&self) -> u64 {
        self.files.iter().map(|(_, rows)| rows).sum()
    }

    /// A guess at the size of a row in memory.
    pub(super) fn row_bytes(&self) -> u64 {
        self.columns.values().map(|column| column.bytes.max(8)).fold(1, u64::saturating_add)
    }

    pub(super) fn objects(&self) -> Result<Arc<dyn ObjectStore>> {
        self.storage.objects()
    }

    /// One of `count` parts of equal size. A large Parquet file may be in several, by row groups.
    pub(super) fn share(&self, Share { index, count }: Share) -> Self {
        let size = |file: &PartitionedFile| u128::from(file.object_meta.size.max(1));
        let total: u128 = self.files.iter().map(|(file, _)| size(file)).sum();
        let [from, to] = [index, index + 1].map(|end| total * end as u128 / count as u128);
        let (mut files, mut start) = (Vec::new(), 0);
        for (file, rows) in &self.files {
            let (first, last) = (from.max(start), to.min(start + size(file)));
            if self.is_read_whole(file) {
                files.extend((from..to).contains(&start).then(|| (file.clone(), *rows)));
            } else if first < last {
                let part = file.clone().with_range((first - start) as i64, (last - start) as i64);
                files.push((part, (u128::from(*rows) * (last - first) / size(file)) as u64));
            }
            start += size(file);
        }
        Self { files, ..self.clone() }
    }

    pub(super) fn locations(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|(file, _)| &file.object_meta.location)
    }

    pub(super) fn is_read_by(&self, scan: &WholeFiles) -> bool {
        self.reader.as_ref().is_some_and(|reader| Arc::ptr_eq(reader, &scan.reader))
    }

    /// A scan of the files and columns at these places.
    pub(super) fn scan_of(&self, groups: &[Vec<usize>], columns: &[usize]) -> Option<Plan> {
        let group = |places: &Vec<usize>| {
            places
                .iter()
                .map(|&place| Some(self.files.get(place)?.0.clone()))
                .collect::<Option<_>>()
                .map(FileGroup::new)
        };
        let schema = Arc::new(self.schema.table_schema().project(columns).ok()?);
        self.whole(
            groups.iter().map(group).collect::<Option<_>>()?,
            Statistics::new_unknown(&schema),
            schema,
        )
    }

    fn whole(
        &self,
        groups: Vec<FileGroup>,
        statistics: Statistics,
        schema: SchemaRef,
    ) -> Option<Plan> {
        let (reader, partitions) =
            (self.reader.clone()?, self.schema.table_partition_cols().clone());
        let scan =
            WholeFiles { reader, groups, schema, partitions, statistics, pruning: Vec::new() };
        Some(DataSourceExec::from_data_source(scan))
    }

    fn is_read_whole(&self, file: &PartitionedFile) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.takes(&file.object_meta))
    }

    /// Reads the files that the engine reads by itself, because its errors do not name the file.
    pub(super) async fn find_damage(&self) -> Result<()> {
        for (file, _) in self.files.iter().filter(|(file, _)| !self.is_read_whole(file)) {
            let (path, size) = (file.object_meta.location.to_string(), file.object_meta.size);
            let (url, rows) = (self.storage.url(&path), ((1 << 20) / self.row_bytes()).max(1));
            let stored = StoredFile { storage: self.storage.clone(), path, size };
            // In a task of its own, because the reader can panic at a damaged page.
            let read = tokio::spawn(async move {
                let batches = stored.open().await?.with_batch_size(rows as usize).build()?;
                batches.try_for_each(|_| async { Ok(()) }).await
            });
            let read = read
                .await
                .unwrap_or_else(|_| Err(ParquetError::General("a page is damaged".into())));
            read.map_err(|error| unreadable(&url, error))?;
        }
        Ok(())
    }

    /// Whether a filter can be decided by a file's folders alone.
    fn prunes(&self, filter: &Expr) -> bool {
        let names: Vec<_> =
            self.schema.table_partition_cols().iter().map(|field| field.name().as_str()).collect();
        !names.is_empty() && expr_applicable_for_cols(&names, filter)
    }
}

/// Inexact, so that even a count is of the files and not of the ledger.
fn statistics(schema: &Schema, files: &[(PartitionedFile, u64)]) -> Statistics {
    let rows = files.iter().map(|(_, rows)| *rows as usize).sum();
    Statistics::new_unknown(schema).with_num_rows(Precision::Inexact(rows))
}

#[async_trait]
impl TableProvider for DatasetTable {
    fn schema(&self) -> SchemaRef {
        self.schema.table_schema().clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        let schema = self.schema.table_schema();
        let mut known = statistics(schema, &self.files);
        for (field, column) in schema.fields().iter().zip(&mut known.column_statistics) {
            let distinct = self.columns.get(field.name()).and_then(|size| size.distinct);
            column.distinct_count =
                distinct.map_or(Precision::Absent, |count| Precision::Inexact(count as usize));
        }
        Some(known)
    }

    /// The engine pushes the other filters into the files by itself.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> EngineResult<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        Ok(filters
            .iter()
            .map(|filter| if self.prunes(filter) { Exact } else { Unsupported })
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let partitions = DFSchema::from_unqualified_fields(
            self.schema.table_partition_cols().clone(),
            Default::default(),
        )?;
        let (mut whole, mut in_parts) = (Vec::new(), Vec::new());
        for (file, rows) in &self.files {
            if let Some(kept) = filter_partitioned_file(file.clone(), filters, &partitions)? {
                if self.is_read_whole(file) { &mut whole } else { &mut in_parts }
                    .push((kept, *rows));
            }
        }
        let groups = |files: Vec<(PartitionedFile, u64)>| {
            let files = FileGroup::new(files.into_iter().map(|(file, _)| file).collect());
            files.split_files(session.config().target_partitions())
        };
        let schema = datafusion::common::project_schema(self.schema.table_schema(), projection)?;
        let mut scans = Vec::<Arc<dyn ExecutionPlan>>::new();
        if !whole.is_empty() {
            let known = statistics(&schema, &whole);
            scans.extend(self.whole(groups(whole), known, schema.clone()));
        }
        if !in_parts.is_empty() {
            let options = datafusion::config::TableParquetOptions {
                global: session.config_options().execution.parquet.clone(),
                ..Default::default()
            };
            let source = ParquetSource::new(self.schema.clone())
                .with_table_parquet_options(options)
                .with_metadata_size_hint(64 << 10);
            let scan = FileScanConfigBuilder::new(self.store.clone(), Arc::new(source))
                .with_statistics(statistics(self.schema.table_schema(), &in_parts))
                .with_file_groups(groups(in_parts))
                .with_projection_indices(projection.cloned())?
                .with_limit(limit);
            scans.push(DataSourceExec::from_data_source(scan.build()));
        }
        if scans.is_empty() {
            Ok(Arc::new(EmptyExec::new(schema)))
        } else {
            UnionExec::try_new(scans)
        }
    }
}
