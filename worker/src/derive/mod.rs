//! The verbs that make datasets from datasets: `sql` and `nest`.

mod nest;
mod preview;

use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use lakelift_crds::quantity::MIB;
use lakelift_crds::sql::Sql;
use lakelift_crds::task::{Derivation, Order, Task};

use crate::engine::{Engine, Form, Inputs, failure, ordering};
use crate::ledger::{Ledger, Unit};
use crate::output::{DatasetWriter, Target};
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

/// What the engine may count. Its real use runs about half as high again.
fn engine_memory(context: &Context) -> u64 {
    usable(context) * 2 / 5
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
        let memory = (usable / 12).min(64 * MIB);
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
            threads: self.context.cores,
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
        match self.derivation {
            Derivation::Sql(sql) => {
                let rows =
                    self.selected(sql, form).await?.execute_stream().await.map_err(failure)?;
                let counted = |rows: usize| {
                    self.context.meter.update(|progress| progress.rows_read += rows as i64)
                };
                Ok(vec![self.write(target, rows, counted).await?])
            }
            Derivation::Nest(nest) => self.nest(nest, target, form).await,
        }
    }

    async fn selected(&self, sql: &Sql, form: Form) -> Result<DataFrame> {
        let engine =
            Engine::new(&self.inputs, engine_memory(self.context), self.context.cores, form)?;
        self.arranged(engine.query(sql).await?)
    }

    /// The order in which rows are written: by partition, and then by `sortBy`.
    fn arranged(&self, frame: DataFrame) -> Result<DataFrame> {
        let output = &self.task.output;
        let partitions: Vec<_> =
            output.partition_by.iter().map(|name| Order::ascending(name)).collect();
        let order = [
            ordering(&frame, &partitions, "output.partitionBy")?,
            ordering(&frame, &output.sort_by, "output.sortBy")?,
        ]
        .concat();
        if order.is_empty() { Ok(frame) } else { frame.sort(order).map_err(failure) }
    }

    async fn write(
        &self,
        target: Target,
        mut rows: SendableRecordBatchStream,
        counted: impl Fn(usize),
    ) -> Result<Unit> {
        let name = &self.task.name;
        let mut writer = DatasetWriter::new(
            target,
            name.clone(),
            name.clone(),
            &rows.schema(),
            &self.task.output.partition_by,
        )?;
        while let Some(batch) = rows.try_next().await.map_err(failure)? {
            counted(batch.num_rows());
            writer.write(batch).await?;
        }
        writer.close().await
    }
}
