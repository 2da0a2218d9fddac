//! A node of a finished plan, whose work is a closure.

use std::fmt;
use std::sync::{Arc, Mutex};

use arrow_schema::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Statistics, internal_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::Stream;

use crate::lock;

pub(crate) type Plan = Arc<dyn ExecutionPlan>;
type Work = dyn Fn(usize, Arc<TaskContext>) -> Result<SendableRecordBatchStream> + Send + Sync;

pub(super) struct Node {
    /// Its line in a printed plan: a name, a colon and details.
    line: String,
    properties: Arc<PlanProperties>,
    children: Vec<Plan>,
    work: Box<Work>,
    /// For a leaf, whose rows the planner asks for.
    rows: Precision<usize>,
}

/// `work` runs one partition. It holds the children that it reads, so the plan is final.
pub(super) fn node(
    line: String,
    properties: PlanProperties,
    children: Vec<Plan>,
    work: impl Fn(usize, Arc<TaskContext>) -> Result<SendableRecordBatchStream> + Send + Sync + 'static,
) -> Plan {
    let (properties, work) = (Arc::new(properties), Box::new(work));
    Arc::new(Node { line, properties, children, work, rows: Precision::Absent })
}

/// A node with no children, which can therefore be in a plan that is not finished.
pub(in crate::engine) fn leaf(
    schema: SchemaRef,
    rows: usize,
    partitions: usize,
    work: impl Fn(usize, Arc<TaskContext>) -> Result<SendableRecordBatchStream> + Send + Sync + 'static,
) -> Plan {
    let properties =
        unordered(&EmptyExec::new(schema), Partitioning::UnknownPartitioning(partitions));
    let (line, work) = (format!("Bucket: rows={rows}"), Box::new(work));
    Arc::new(Node {
        line,
        properties: Arc::new(properties),
        children: Vec::new(),
        work,
        rows: Precision::Inexact(rows),
    })
}

/// The properties of a plan's rows, in other partitions and in no order.
pub(super) fn unordered(like: &dyn ExecutionPlan, partitioning: Partitioning) -> PlanProperties {
    let mut equivalences = like.properties().eq_properties.clone();
    equivalences.clear_orderings();
    equivalences.clear_per_partition_constants();
    PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded)
}

/// A stream as a plan that is run once.
pub(in crate::engine) fn given(stream: SendableRecordBatchStream) -> Plan {
    let empty = EmptyExec::new(stream.schema());
    given_as(unordered(&empty, Partitioning::UnknownPartitioning(1)), stream)
}

pub(super) fn given_as(properties: PlanProperties, stream: SendableRecordBatchStream) -> Plan {
    let stream = Mutex::new(Some(stream));
    node("Given:".into(), properties, Vec::new(), move |_, _| {
        lock(&stream).take().map_or_else(|| internal_err!("rows were asked for twice"), Ok)
    })
}

pub(crate) fn stream_of(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<arrow_array::RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line)
    }
}

impl DisplayAs for Node {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.line)
    }
}

impl ExecutionPlan for Node {
    fn name(&self) -> &str {
        self.line.split(':').next().unwrap_or_default()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.children.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        if self.children.is_empty() {
            Ok(self)
        } else {
            internal_err!("{} cannot be planned again", self.name())
        }
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(self.rows)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        (self.work)(partition, context)
    }
}
