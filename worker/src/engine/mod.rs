//! DataFusion, held to a share of memory and confined to the datasets that it is given.

pub(crate) mod buckets;
mod budget;
mod changes;
pub(crate) mod distributed;
mod error;
mod inputs;
mod logical;
mod parts;
mod physical;
mod pool;
mod scan;
pub(crate) mod sizes;
mod table;

use std::sync::Arc;

use arrow_schema::{DataType, Schema, SortOptions};
use datafusion::catalog::MemorySchemaProvider;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, TableReference};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{ExprSchemable, LogicalPlan};
use datafusion::optimizer::simplify_expressions::{ExprSimplifier, SimplifyContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use datafusion::prelude::{SQLOptions, SessionConfig, SessionContext};
use lakelift_crds::did_you_mean;
use lakelift_crds::report::Reason;
use lakelift_crds::sql::{DatasetName, Sql};
use lakelift_crds::task::Order;
use serde::{Deserialize, Serialize};

use crate::{Result, internal};
pub(crate) use budget::{Budget, usable};
pub(crate) use error::{carried, failure};
pub(crate) use inputs::{Inputs, Scope, find_table, name_of};
pub(crate) use logical::{Leaf, reads_clock};
pub(crate) use physical::{Plan, by_hash, stream_of};
pub(crate) use scan::ReadWhole;
use sizes::Widths;

/// How many spilled runs one merge reads at once. With no limit, it takes all free memory.
const MOST_MERGED: usize = 8;
const CATALOG: &str = "datafusion";

/// The places of the columns to sort by, and how.
pub(crate) type Ordering = Vec<(usize, SortOptions)>;

/// One of several equal parts of a table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) index: usize,
    pub(crate) count: usize,
}

impl Share {
    /// Makes a plan read this part of its tables.
    pub(crate) fn of(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let shared = plan.transform_up(|mut node| {
            if let LogicalPlan::TableScan(scan) = &mut node
                && let Some(table) =
                    source_as_provider(&scan.source)?.downcast_ref::<table::DatasetTable>()
            {
                scan.source = provider_as_source(Arc::new(table.share(self)));
            }
            Ok(Transformed::yes(node))
        });
        Ok(shared.map_err(failure)?.data)
    }
}

/// The forms that a plan can take, fastest first. Each needs less memory than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Form {
    Fast,
    /// Nothing is broadcast, buckets are smaller, and totals that cannot spill come from joins.
    Spilling,
    /// And the fewest lanes share the memory, in smaller batches.
    Frugal,
}

impl Form {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Fast => "the query",
            Self::Spilling => "the query, in a form that spills more",
            Self::Frugal => "the query, in the form that needs least memory",
        }
    }

    /// Does work in the first form that fits in memory.
    pub(crate) async fn first_that_fits<T>(
        inputs: &Inputs,
        mut work: impl AsyncFnMut(Self) -> Result<T>,
    ) -> Result<T> {
        let mut result = work(Self::Fast).await;
        for form in [Self::Spilling, Self::Frugal] {
            if result.as_ref().is_err_and(|failure| failure.message.starts_with(error::EXHAUSTED)) {
                tracing::debug!(?form, "the plan starts again");
                result = work(form).await;
            }
        }
        // The Parquet reader can also panic at a damaged page.
        if result.as_ref().is_err_and(|failure| {
            failure.message.starts_with(error::DAMAGED) || failure.reason == Reason::Internal
        }) {
            for table in inputs.tables() {
                table.find_damage().await?;
            }
        }
        result
    }
}

#[derive(Clone)]
pub(crate) struct Engine {
    session: SessionContext,
    pub(crate) budget: Budget,
    pub(crate) widths: Widths,
}

impl Engine {
    pub(crate) fn new(inputs: &Inputs, budget: Budget) -> Result<Self> {
        let engine = Self::with(budget, inputs.widths(), inputs.widest_rows())?;
        let session = &engine.session;
        let catalog =
            session.catalog(CATALOG).ok_or_else(|| internal("the engine has no catalog"))?;
        for table in inputs.tables() {
            session.register_object_store(table.store.as_ref(), table.objects()?);
        }
        for (name, table) in inputs.named() {
            if name.table.is_some() && catalog.schema(&name.first).is_none() {
                catalog
                    .register_schema(&name.first, Arc::new(MemorySchemaProvider::new()))
                    .map_err(failure)?;
            }
            session.register_table(reference(name), table.clone()).map_err(failure)?;
        }
        Ok(engine)
    }

    /// With no datasets, for rows of about this size.
    pub(crate) fn bare(budget: Budget, row_bytes: u64) -> Result<Self> {
        Self::with(budget, Widths::default(), row_bytes)
    }

    fn with(budget: Budget, widths: Widths, row_bytes: u64) -> Result<Self> {
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(pool::Pool::new(budget.memory)))
            .with_max_spill_merge_fan_in(MOST_MERGED)
            .with_max_temp_directory_size(u64::MAX)
            .with_metadata_cache_limit(budget.memory / 32);
        let mut rules = PhysicalOptimizer::new().rules;
        let sides =
            physical::Sides { widths: widths.clone(), broadcast_bytes: budget.broadcast_bytes() };
        let choice = rules.iter().position(|rule| rule.name() == "join_selection");
        rules.insert(choice.unwrap_or(0), Arc::new(sides));
        for rule in rules.iter_mut().filter(|rule| rule.name().starts_with("FilterPushdown")) {
            *rule = Arc::new(physical::Fenced(rule.clone()));
        }
        let state = SessionStateBuilder::new_with_default_features()
            .with_config(settings(budget, row_bytes))
            .with_runtime_env(runtime.build_arc().map_err(failure)?)
            .with_physical_optimizer_rules(rules);
        let session = SessionContext::new_with_state(logical::with_rules(state).build());
        Ok(Self { session, budget, widths })
    }

    pub(crate) async fn query(&self, sql: &Sql) -> Result<LogicalPlan> {
        let plan = self.session.state().create_logical_plan(&sql.text).await.map_err(failure)?;
        let read_only = SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        read_only.verify_plan(&plan).map_err(failure)?;
        logical::prepare(plan, self.budget.form).map_err(failure)
    }

    /// A condition in SQL on rows of these columns.
    pub(crate) fn condition(&self, sql: &str, columns: &Schema) -> Result<Arc<dyn PhysicalExpr>> {
        let columns = DFSchema::try_from(columns.clone()).map_err(failure)?;
        let state = self.session.state();
        let parsed = state.create_logical_expr(sql, &columns).map_err(failure)?;
        if parsed.get_type(&columns).map_err(failure)? != DataType::Boolean {
            return Err(
                Reason::QueryFailed.because("it is not true or false. Compare it, as `op = 'D'`")
            );
        }
        let simplifier = ExprSimplifier::new(
            SimplifyContext::builder()
                .with_schema(Arc::new(columns.clone()))
                .with_current_time()
                .build(),
        );
        let simplified =
            simplifier.coerce(parsed, &columns).and_then(|own| simplifier.simplify(own));
        state.create_physical_expr(simplified.map_err(failure)?, &columns).map_err(failure)
    }

    pub(crate) async fn dataset(&self, name: &DatasetName) -> Result<LogicalPlan> {
        Ok(self.session.table(reference(name)).await.map_err(failure)?.into_unoptimized_plan())
    }

    pub(crate) fn optimised(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        self.session.state().optimize(plan).map_err(failure)
    }

    /// Takes a plan that was optimised for the fastest form.
    pub(crate) fn in_own_form(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        match self.budget.form {
            Form::Fast => Ok(plan),
            _ => self.optimised(&logical::totals_by_join(plan).map_err(failure)?),
        }
    }

    /// A guess at the bytes in the columns that an optimised plan reads.
    pub(crate) fn scanned_bytes(&self, plan: &LogicalPlan) -> u64 {
        logical::scanned_bytes(plan, &self.widths)
    }

    /// How an optimised plan is cut into so many buckets, or why it cannot be.
    pub(crate) fn cut(
        &self,
        plan: &LogicalPlan,
        buckets: usize,
    ) -> Result<Vec<Leaf>, &'static str> {
        // What every bucket reads whole adds at most a quarter to the work.
        let small_bytes = self.scanned_bytes(plan) / 4 / buckets as u64;
        logical::Cutter { widths: &self.widths, buckets, small_bytes }.leaves(plan, None)
    }

    /// Takes an optimised plan, and gives one that can run once.
    pub(crate) async fn plan(&self, plan: &LogicalPlan) -> Result<Plan> {
        let state = self.session.state();
        let plan =
            state.query_planner().create_physical_plan(plan, &state).await.map_err(failure)?;
        let bytes = physical::scanned_bytes(&plan, &self.widths);
        physical::fit(plan, self.budget, bytes).map_err(failure)
    }

    /// Rows in an order come in one stream. Streams must be read side by side.
    pub(crate) async fn run(&self, plan: &LogicalPlan) -> Result<Vec<SendableRecordBatchStream>> {
        execute_stream_partitioned(self.plan(plan).await?, self.context()).map_err(failure)
    }

    /// Takes one stream or more, and at least one column to sort by. Spills as it must.
    pub(crate) fn sorted(
        &self,
        streams: Vec<SendableRecordBatchStream>,
        order: &Ordering,
    ) -> Result<SendableRecordBatchStream> {
        let rows = UnionExec::try_new(streams.into_iter().map(physical::given).collect())
            .map_err(failure)?;
        let schema = rows.schema();
        let order = order.iter().map(|&(place, options)| {
            PhysicalSortExpr::new(Arc::new(Column::new(schema.field(place).name(), place)), options)
        });
        let order =
            LexOrdering::new(order).ok_or_else(|| internal("there is nothing to sort by"))?;
        let runs = SortExec::new(order.clone(), rows).with_preserve_partitioning(true);
        SortPreservingMergeExec::new(order, Arc::new(runs))
            .execute(0, self.context())
            .map_err(failure)
    }

    pub(crate) fn context(&self) -> Arc<TaskContext> {
        self.session.task_ctx()
    }

    pub(crate) fn batch_rows(&self) -> usize {
        self.session.state_ref().read().config().batch_size()
    }
}

fn settings(budget: Budget, row_bytes: u64) -> SessionConfig {
    let batch_rows = (budget.batch_bytes() / row_bytes as usize).clamp(1, 8192);
    let mut config =
        SessionConfig::new().with_target_partitions(budget.lanes).with_batch_size(batch_rows);
    let options = config.options_mut();
    // `Sides` chooses.
    options.optimizer.join_reordering = false;
    // The inputs of a union need not come in equally many buckets.
    options.optimizer.prefer_existing_union = true;
    options.execution.sort_spill_reservation_bytes = (budget.lane_bytes() / 16).min(10 << 20);
    options.execution.time_zone = Some("+00:00".into());
    options.execution.parquet.pushdown_filters = true;
    options.execution.parquet.reorder_filters = true;
    options.execution.parquet.coerce_int96 = Some("us".into());
    // A view into a page would keep the whole page in memory, uncounted.
    options.execution.parquet.schema_force_view_types = false;
    options.sql_parser.map_string_types_to_utf8view = false;
    // `0.1` is exact, as in every database.
    options.sql_parser.parse_float_as_decimal = true;
    config
}

fn reference(name: &DatasetName) -> TableReference {
    match &name.table {
        Some(table) => TableReference::partial(name.first.as_str(), table.as_str()),
        None => TableReference::bare(name.first.as_str()),
    }
}

/// The place of a column by its very name. `field` is the manifest's field that names it.
pub(crate) fn column(schema: &Schema, name: &str, field: &str) -> Result<usize> {
    schema.index_of(name).map_err(|_| {
        let hint = did_you_mean(name, schema.fields().iter().map(|own| own.name().as_str()));
        Reason::QueryFailed.because(format!("{field}: there is no column `{name}`; {hint}"))
    })
}

/// NULL comes last either way.
pub(crate) fn ordering(schema: &Schema, orders: &[Order], field: &str) -> Result<Ordering> {
    let sort = |order: &Order| {
        let options = SortOptions { descending: order.descending, nulls_first: false };
        Ok((column(schema, &order.column, field)?, options))
    };
    orders.iter().map(sort).collect()
}
