//! Counts the rows that a window holds, which the engine does not.

use std::sync::{Arc, Mutex};

use arrow_array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{Partitioning, displayable};
use futures::{StreamExt, TryStreamExt};

use super::node::{Plan, given_as, node, stream_of};
use crate::engine::buckets::bytes_of;
use crate::lock;

/// The rows that have gone in and not yet come out.
struct Held {
    rows: usize,
    memory: MemoryReservation,
}

impl Held {
    fn take_in(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self.rows += batch.num_rows();
        // The window copies them into one batch.
        self.memory.try_grow(2 * bytes_of(&batch)).map(|()| batch)
    }

    fn let_out(&mut self, rows: usize) {
        let share = rows.min(self.rows) as u128 * self.memory.size() as u128;
        self.memory.shrink((share / self.rows.max(1) as u128) as usize);
        self.rows = self.rows.saturating_sub(rows);
    }
}

pub(super) fn counted(window: Plan) -> Plan {
    let line = displayable(&*window).one_line().to_string().trim_end().into();
    let (input, properties) = (window.children()[0].clone(), (**window.properties()).clone());
    node(line, properties, vec![input.clone()], move |partition, context| {
        let memory = MemoryConsumer::new("a window's partition").register(context.memory_pool());
        let held = Arc::new(Mutex::new(Held { rows: 0, memory }));
        let (incoming, rows) = (held.clone(), input.execute(partition, context.clone())?);
        let rows =
            stream_of(input.schema(), rows.map(move |batch| lock(&incoming).take_in(batch?)));
        let one = Partitioning::UnknownPartitioning(1);
        let rows = given_as((**input.properties()).clone().with_partitioning(one), rows);
        let results = replace_children_if_necessary(window.clone(), vec![rows])?;
        let results = results.execute(0, context)?;
        let results = results.inspect_ok(move |batch| lock(&held).let_out(batch.num_rows()));
        Ok(stream_of(window.schema(), results))
    })
}
