//! The top of a distributed plan: writes each task's rows, and gives the unit as JSON.

use std::fmt;
use std::sync::Arc;

use arrow_array::{RecordBatch, StringArray};
use arrow_schema::{DataType, Field, Schema};
use datafusion::common::plan_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream_partitioned,
};
use datafusion_proto::bytes::physical_plan_to_bytes_with_extension_codec;

use super::codec::Codec;
use super::{Shift, explained};
use crate::engine::carried;
use crate::engine::physical::{Plan, fit, stream_of};

pub(super) const UNSENDABLE: &str = "the plan cannot be sent to another executor";

impl fmt::Debug for Shift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Shift")
    }
}

/// The last rule. Stages end at the node that gathers partitions, so each task beneath it writes.
#[derive(Debug)]
pub(super) struct WriteLast(pub(super) Arc<Shift>);

impl PhysicalOptimizerRule for WriteLast {
    fn name(&self) -> &str {
        "write_last"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        match physical_plan_to_bytes_with_extension_codec(plan.clone(), &Codec(self.0.clone())) {
            Ok(sent) => tracing::trace!(plan = %sent.escape_ascii()),
            Err(error) => return plan_err!("{UNSENDABLE}: {error}"),
        }
        Ok(Arc::new(CoalescePartitionsExec::new(Write::above(plan, self.0.clone()))))
    }
}

#[derive(Debug)]
pub(super) struct Write {
    input: Plan,
    shift: Arc<Shift>,
    properties: Arc<PlanProperties>,
}

impl Write {
    pub(super) fn above(input: Plan, shift: Arc<Shift>) -> Plan {
        let schema = Schema::new(vec![Field::new("unit", DataType::Utf8, false)]);
        let properties = EmptyExec::new(Arc::new(schema)).properties().clone();
        Arc::new(Self { input, shift, properties })
    }
}

impl DisplayAs for Write {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Write {
    fn name(&self) -> &str {
        "Write"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::above(children.remove(0), self.shift.clone()))
    }

    /// Only now are the stages beneath it in their places, so only now can its own be fitted.
    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (shift, schema) = (&self.shift, self.schema());
        let fitted = fit(self.input.clone(), shift.engine.budget, shift.bytes)?;
        let streams = execute_stream_partitioned(fitted, context)?.into_iter().map(explained);
        let unit = (shift.sink)(streams.collect());
        let batch = async move {
            let unit = serde_json::to_string(&unit.await.map_err(carried)?);
            let unit = unit.map_err(|error| carried(crate::internal(error)))?;
            Ok(RecordBatch::try_new(schema, vec![Arc::new(StringArray::from(vec![unit]))])?)
        };
        Ok(stream_of(self.schema(), futures::stream::once(batch)))
    }
}
