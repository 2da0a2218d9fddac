//! A scan of files that our own readers take whole: text, small Parquet files, and some of a table's.

use std::fmt;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{Fields, Schema, SchemaRef};
use arrow_select::concat::concat_batches;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileGroup;
use datafusion::datasource::source::DataSource;
use datafusion::error::Result as EngineResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::filter_pushdown::{FilterPushdownPropagation, PushedDown};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{DisplayFormatType, Partitioning};
use datafusion_distributed::DistributedTaskContext;
use futures::TryStreamExt;
use object_store::ObjectMeta;

use super::{carried, stream_of};
use crate::{Result, internal};

const BATCH_BYTES: usize = 1 << 20;

/// Reads the files of one dataset that the engine does not read by itself.
pub(crate) trait ReadWhole: Send + Sync {
    /// For a printed plan.
    fn name(&self) -> &str;

    fn takes(&self, file: &ObjectMeta) -> bool;

    /// Blocks until the files are read, or `sink` wants no more. It gets each file's place, and
    /// batches of `schema`, which has some of the columns that are inside the files.
    fn read(
        &self,
        files: &[ObjectMeta],
        schema: &SchemaRef,
        batch_rows: usize,
        sink: &mut dyn FnMut(usize, RecordBatch) -> Result<bool>,
    ) -> Result<()>;
}

impl fmt::Debug for dyn ReadWhole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug)]
pub(super) struct WholeFiles {
    pub(super) reader: Arc<dyn ReadWhole>,
    pub(super) groups: Vec<FileGroup>,
    /// The columns that are asked for.
    pub(super) schema: SchemaRef,
    /// All those that are folders.
    pub(super) partitions: Fields,
    pub(super) statistics: Statistics,
    /// Filters on folders alone, whose values a join gives only when it runs.
    pub(super) pruning: Vec<Arc<dyn PhysicalExpr>>,
}

impl WholeFiles {
    /// Joins the rows of small files into full batches. `send` says whether more are wanted.
    fn read(
        &self,
        files: &[PartitionedFile],
        batch_rows: usize,
        send: impl Fn(RecordBatch) -> bool,
    ) -> Result<()> {
        let stored = self
            .schema
            .fields()
            .iter()
            .filter(|field| self.partitions.find(field.name()).is_none());
        let stored = Arc::new(Schema::new(stored.cloned().collect::<Fields>()));
        let files: Vec<_> = files.iter().filter(|file| self.may_match(file, &stored)).collect();
        let objects: Vec<_> = files.iter().map(|file| file.object_meta.clone()).collect();
        let flush = |waiting: Vec<RecordBatch>| {
            Ok(send(concat_batches(&self.schema, &waiting).map_err(internal)?))
        };
        let (mut waiting, mut rows, mut bytes) = (Vec::new(), 0, 0);
        self.reader.read(&objects, &stored, batch_rows, &mut |file, batch| {
            (rows, bytes) = (rows + batch.num_rows(), bytes + batch.get_array_memory_size());
            waiting.push(self.with_partitions(&batch, files[file]).map_err(internal)?);
            if rows < batch_rows && bytes < BATCH_BYTES {
                return Ok(true);
            }
            (rows, bytes) = (0, 0);
            flush(std::mem::take(&mut waiting))
        })?;
        flush(waiting).map(drop)
    }

    /// Where a filter cannot be decided here, the join still does so.
    fn may_match(&self, file: &PartitionedFile, stored: &SchemaRef) -> bool {
        let passes = |filter: &Arc<dyn PhysicalExpr>| -> EngineResult<bool> {
            let nulls = stored.fields().iter().map(|field| new_null_array(field.data_type(), 1));
            let options = RecordBatchOptions::new().with_row_count(Some(1));
            let row = RecordBatch::try_new_with_options(stored.clone(), nulls.collect(), &options)?;
            let passed = filter.evaluate(&self.with_partitions(&row, file)?)?.into_array(1)?;
            Ok(passed.as_boolean_opt().is_none_or(|passed| passed.true_count() > 0))
        };
        self.pruning.iter().all(|filter| passes(filter).unwrap_or(true))
    }

    fn with_partitions(
        &self,
        batch: &RecordBatch,
        file: &PartitionedFile,
    ) -> EngineResult<RecordBatch> {
        let columns =
            self.schema.fields().iter().map(|field| match self.partitions.find(field.name()) {
                Some((place, _)) => file.partition_values[place].to_array_of_size(batch.num_rows()),
                None => Ok(batch[field.name().as_str()].clone()),
            });
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = columns.collect::<EngineResult<_>>()?;
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

impl DataSource for WholeFiles {
    fn open(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> EngineResult<SendableRecordBatchStream> {
        // Every task of a distributed stage has the whole list, and reads its own part of it.
        let task = DistributedTaskContext::from_ctx(&context);
        let files = self.groups[partition].iter().enumerate();
        let files =
            files.filter(|(place, _)| (partition + place) % task.task_count == task.task_index);
        let files: Vec<_> = files.map(|(_, file)| file.clone()).collect();
        let scan = Self { groups: Vec::new(), ..self.clone() };
        // Not before the first batch is asked for: only then does a join know its keys.
        let start = async move {
            let mut stream = RecordBatchReceiverStream::builder(scan.schema.clone(), 1);
            let sender = stream.tx();
            stream.spawn_blocking(move || {
                let send = |batch| sender.blocking_send(Ok(batch)).is_ok();
                let batch_rows = context.session_config().batch_size();
                scan.read(&files, batch_rows, send).map_err(carried)
            });
            EngineResult::<_>::Ok(stream.build())
        };
        Ok(stream_of(self.schema.clone(), futures::stream::once(start).try_flatten()))
    }

    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let files: usize = self.groups.iter().map(FileGroup::len).sum();
        let columns: Vec<_> =
            self.schema.fields().iter().map(|field| field.name().as_str()).collect();
        write!(
            f,
            "dataset={:?}, whole_files={files}, projection=[{}]",
            self.reader,
            columns.join(", ")
        )
    }

    fn output_partitioning(&self) -> Partitioning {
        Partitioning::UnknownPartitioning(self.groups.len())
    }

    fn eq_properties(&self) -> EquivalenceProperties {
        EquivalenceProperties::new(self.schema.clone())
    }

    fn partition_statistics(&self, partition: Option<usize>) -> EngineResult<Arc<Statistics>> {
        Ok(Arc::new(
            partition.map_or(self.statistics.clone(), |_| Statistics::new_unknown(&self.schema)),
        ))
    }

    fn with_fetch(&self, _: Option<usize>) -> Option<Arc<dyn DataSource>> {
        None
    }

    fn fetch(&self) -> Option<usize> {
        None
    }

    fn try_swapping_with_projection(
        &self,
        _: &ProjectionExprs,
    ) -> EngineResult<Option<Arc<dyn DataSource>>> {
        Ok(None)
    }

    fn try_pushdown_filters(
        &self,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> EngineResult<FilterPushdownPropagation<Arc<dyn DataSource>>> {
        let is_on_folders = |filter: &&Arc<dyn PhysicalExpr>| {
            let columns = collect_columns(filter);
            !columns.is_empty()
                && columns.iter().all(|own| self.partitions.find(own.name()).is_some())
        };
        let mut scan = self.clone();
        scan.pruning.extend(filters.iter().filter(is_on_folders).cloned());
        let kept = vec![PushedDown::No; filters.len()];
        Ok(FilterPushdownPropagation::with_parent_pushdown_result(kept)
            .with_updated_node(Arc::new(scan)))
    }

    fn apply_expressions(
        &self,
        apply: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        apply_expression_roots(&self.pruning, apply)
    }
}
