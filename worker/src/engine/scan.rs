//! A scan of files that our own readers take whole: text, and small Parquet files.

use std::fmt;
use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::{Fields, Schema, SchemaRef};
use arrow_select::concat::concat_batches;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileGroup;
use datafusion::datasource::source::DataSource;
use datafusion::error::{DataFusionError, Result as EngineResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{DisplayFormatType, Partitioning};

use crate::files::Reader;
use crate::{Result, internal};

const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(super) struct WholeFiles {
    pub(super) reader: Arc<Reader>,
    pub(super) groups: Vec<FileGroup>,
    /// The columns that are asked for.
    pub(super) schema: SchemaRef,
    /// All those that are folders.
    pub(super) partitions: Fields,
    pub(super) statistics: Statistics,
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
        let objects: Vec<_> = files.iter().map(|file| file.object_meta.clone()).collect();
        let flush = |waiting: Vec<RecordBatch>| {
            Ok(send(concat_batches(&self.schema, &waiting).map_err(internal)?))
        };
        let (mut waiting, mut rows, mut bytes) = (Vec::new(), 0, 0);
        self.reader.read(&objects, &stored, batch_rows, |file, batch| {
            (rows, bytes) = (rows + batch.num_rows(), bytes + batch.get_array_memory_size());
            waiting.push(self.with_partitions(&batch, &files[file]).map_err(internal)?);
            if rows < batch_rows && bytes < BATCH_BYTES {
                return Ok(true);
            }
            (rows, bytes) = (0, 0);
            flush(std::mem::take(&mut waiting))
        })?;
        flush(waiting).map(drop)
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
        let mut stream = RecordBatchReceiverStream::builder(self.schema.clone(), 1);
        let (sender, files) = (stream.tx(), self.groups[partition].clone());
        let scan = Self { groups: Vec::new(), ..self.clone() };
        stream.spawn_blocking(move || {
            let send = |batch| sender.blocking_send(Ok(batch)).is_ok();
            let read = scan.read(files.files(), context.session_config().batch_size(), send);
            read.map_err(|failure| DataFusionError::External(failure.into()))
        });
        Ok(stream.build())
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

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
