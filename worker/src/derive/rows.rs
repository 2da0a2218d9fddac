//! Writes a step's rows as its dataset.

use arrow_schema::Schema;
use datafusion::execution::SendableRecordBatchStream;
use futures::{Stream, StreamExt, TryStreamExt};
use lakelift_crds::task::{Order, Output};

use crate::engine::{Engine, Ordering, failure, ordering};
use crate::ledger::Unit;
use crate::output::{DatasetWriter, Group, Target};
use crate::{Meter, Result, internal, lanes};

#[derive(Clone)]
pub(crate) struct Destination {
    pub(super) step: String,
    /// Where the rows go, and where those go that a `nest` sets aside.
    pub(super) folder: String,
    pub(super) leftovers: String,
    pub(super) output: Output,
    pub(super) target: Target,
    pub(super) meter: Meter,
    pub(super) cores: usize,
}

impl Destination {
    /// The order in which rows are written: by partition, and then by `sortBy`.
    pub(super) fn order(&self, schema: &Schema) -> Result<Ordering> {
        order(&self.output, schema)
    }

    pub(super) fn writer(&self, schema: &Schema) -> Result<DatasetWriter> {
        let Self { step, folder, output, target, .. } = self;
        self.order(schema)?;
        DatasetWriter::new(
            target.clone(),
            step.clone(),
            folder.clone(),
            schema,
            &output.partition_by,
        )
    }

    /// Takes a query's streams, and counts their rows as read.
    pub(super) async fn write(
        self,
        mut streams: Vec<SendableRecordBatchStream>,
        engine: Engine,
    ) -> Result<Unit> {
        let schema = streams.first().ok_or_else(|| internal("a plan has no partition"))?.schema();
        let (writer, order) = (self.writer(&schema)?, self.order(&schema)?);
        if !order.is_empty() {
            streams = vec![engine.sorted(streams, &order)?];
        }
        let threads = self.cores / streams.len();
        let groups = |rows: SendableRecordBatchStream| {
            let meter = self.meter.clone();
            let rows = rows.map_err(failure).inspect_ok(move |batch| {
                meter.update(|progress| progress.rows_read += batch.num_rows() as i64)
            });
            writer.grouper(threads).encode(rows).boxed()
        };
        let groups = lanes::mixed(streams.into_iter().map(groups));
        write(writer, groups).await
    }
}

pub(super) fn order(output: &Output, schema: &Schema) -> Result<Ordering> {
    let partitions: Vec<_> =
        output.partition_by.iter().map(|name| Order::ascending(name)).collect();
    let partitions = ordering(schema, &partitions, "output.partitionBy")?;
    Ok([partitions, ordering(schema, &output.sort_by, "output.sortBy")?].concat())
}

pub(super) async fn write(
    mut writer: DatasetWriter,
    groups: impl Stream<Item = Result<Group>>,
) -> Result<Unit> {
    let mut groups = std::pin::pin!(groups);
    while let Some(group) = groups.try_next().await? {
        writer.append(group).await?;
    }
    writer.close().await
}
