//! The verbs that make datasets from datasets: `sql` and `nest`.

mod lanes;
mod nest;
mod preview;

use arrow_schema::Schema;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::{DataFrame, Expr};
use futures::{Stream, StreamExt, TryStreamExt};
use lakelift_crds::quantity::MIB;
use lakelift_crds::sql::Sql;
use lakelift_crds::task::{Derivation, Order, Task};

use crate::engine::{Budget, Engine, Form, Inputs, Ordering, failure, ordering};
use crate::ledger::{Ledger, Unit};
use crate::output::{DatasetWriter, Group, Target};
use crate::storage::{Storage, Uploader};
use crate::{Context, Result, interrupted};
pub use preview::{DerivedColumn, DerivedPlan, QueryResult, query};

/// The program itself, its threads and the allocator's slack.
const PROCESS: u64 = 64 * MIB;

pub(crate) struct Derive<'a> {
    task: &'a Task,
    derivation: &'a Derivation,
    context: &'a Context,
    inputs: Inputs,
}

/// The memory that is left for data.
fn usable(context: &Context) -> u64 {
    context.memory.saturating_sub(PROCESS)
}

/// The engine counts two fifths, and its real use runs about half as high again.
fn budget(context: &Context, form: Form) -> Budget {
    Budget::new(usable(context) * 2 / 5, context.cores, form)
}

impl<'a> Derive<'a> {
    pub(crate) async fn new(
        task: &'a Task,
        derivation: &'a Derivation,
        context: &'a Context,
        storage: &Storage,
    ) -> Result<Self> {
        Ok(Self {
            task,
            derivation,
            context,
            inputs: Inputs::find(storage, &task.files, derivation.reads(), context).await?,
        })
    }

    /// What the step reads, as part of its identity.
    pub(crate) fn input(&self) -> String {
        lakelift_crds::digest(&self.inputs.versions)
    }

    /// Returns when the ledger's finished units hold the whole result. They are entered together,
    /// so a crash before that repeats the step.
    pub(crate) async fn run(
        &self,
        storage: &Storage,
        ledger: &mut Ledger,
        identity: &str,
    ) -> Result<()> {
        ledger.start(identity).await?;
        let earlier: Vec<_> =
            ledger.state.pending_units().iter().map(|unit| unit.id.clone()).collect();
        if !earlier.is_empty() {
            ledger.forget(earlier).await?;
        }
        ledger.sweep(&[]).await;
        let (usable, output) = (usable(self.context), &self.task.output);
        // Each lane has one row group in hand, and may have two waiting.
        let memory = (usable / 8 / budget(self.context, Form::Fast).lanes as u64).min(64 * MIB);
        let target = Target {
            uploader: Uploader::new(
                storage.clone(),
                output.target_file_size,
                (usable / 24).min(256 * MIB),
            ),
            names: ledger.names(),
            compression: output.compression,
            file_bytes: output.target_file_size,
            group_bytes: (memory / 2).min(output.target_file_size / 8),
            memory,
        };
        let work = Form::first_that_fits(&self.inputs, async |form| {
            self.context.meter.update(|progress| *progress = Default::default());
            self.attempt(target.clone(), form).await
        });
        let units = tokio::select! {
            units = work => units?,
            lost = ledger.until_replaced() => return Err(lost),
            () = self.context.stop.cancelled() => return Err(interrupted()),
        };
        ledger.finish(units).await
    }

    async fn attempt(&self, target: Target, form: Form) -> Result<Vec<Unit>> {
        let engine = Engine::new(&self.inputs, budget(self.context, form))?;
        match self.derivation {
            Derivation::Sql(sql) => Ok(vec![self.sql(sql, target, &engine).await?]),
            Derivation::Nest(nest) => self.nest(nest, target, &engine).await,
        }
    }

    async fn sql(&self, sql: &Sql, target: Target, engine: &Engine) -> Result<Unit> {
        let frame = self.selected(sql, engine).await?;
        let writer = self.writer(target, frame.schema().inner())?;
        let streams = engine.run(frame).await?;
        let threads = self.context.cores / streams.len().max(1);
        let groups = |rows: SendableRecordBatchStream| {
            let meter = self.context.meter.clone();
            let rows = rows.map_err(failure).inspect_ok(move |batch| {
                meter.update(|progress| progress.rows_read += batch.num_rows() as i64)
            });
            writer.grouper(threads).encode(rows).boxed()
        };
        let groups = lanes::mixed(streams.into_iter().map(groups));
        write(writer, groups).await
    }

    async fn selected(&self, sql: &Sql, engine: &Engine) -> Result<DataFrame> {
        let frame = engine.query(sql).await?;
        let columns = frame.schema().columns();
        let order: Vec<_> = (self.output_order(frame.schema().inner())?.into_iter())
            .map(|(place, how)| {
                Expr::Column(columns[place].clone()).sort(!how.descending, how.nulls_first)
            })
            .collect();
        if order.is_empty() { Ok(frame) } else { frame.sort(order).map_err(failure) }
    }

    /// The order in which rows are written: by partition, and then by `sortBy`.
    fn output_order(&self, schema: &Schema) -> Result<Ordering> {
        let output = &self.task.output;
        let partitions: Vec<_> =
            output.partition_by.iter().map(|name| Order::ascending(name)).collect();
        let partitions = ordering(schema, &partitions, "output.partitionBy")?;
        Ok([partitions, ordering(schema, &output.sort_by, "output.sortBy")?].concat())
    }

    fn writer(&self, target: Target, schema: &Schema) -> Result<DatasetWriter> {
        let Task { name, output, .. } = self.task;
        DatasetWriter::new(target, name.clone(), name.clone(), schema, &output.partition_by)
    }
}

async fn write(
    mut writer: DatasetWriter,
    groups: impl Stream<Item = Result<Group>>,
) -> Result<Unit> {
    let mut groups = std::pin::pin!(groups);
    while let Some(group) = groups.try_next().await? {
        writer.append(group).await?;
    }
    writer.close().await
}
