//! DataFusion, held to a share of memory and confined to the datasets that it is given.

mod coercion;
mod error;
mod inputs;
mod overflow;
mod pool;
mod refusals;
mod rewrite;
mod scan;
mod set_operations;
mod table;

use std::sync::Arc;

use datafusion::catalog::MemorySchemaProvider;
use datafusion::common::TableReference;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::SortExpr;
use datafusion::prelude::{DataFrame, Expr, SQLOptions, SessionConfig, SessionContext};
use lakelift_crds::did_you_mean;
use lakelift_crds::quantity::MIB;
use lakelift_crds::report::Reason;
use lakelift_crds::sql::{DatasetName, Sql};
use lakelift_crds::task::Order;

use crate::{Result, internal};
pub(crate) use error::failure;
pub(crate) use inputs::Inputs;

/// How many spilled runs one merge reads at once. With no limit, it takes all free memory.
const MOST_MERGED: usize = 8;
const CATALOG: &str = "datafusion";

/// The forms that a plan can take, fastest first. Each needs less memory than the one before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Fast,
    /// Joins sort their inputs, which can spill, in place of hashing one of them, which cannot.
    Spilling,
    /// And the fewest partitions share the memory, in smaller batches.
    Frugal,
}

impl Form {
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
        if result.as_ref().is_err_and(|failure| failure.message.starts_with(error::DAMAGED)) {
            for (_, table) in inputs.tables() {
                table.find_damage().await?;
            }
        }
        result
    }
}

pub(crate) struct Engine(SessionContext);

impl Engine {
    /// `memory` is what the engine may count. The process holds more, in batches on their way.
    pub(crate) fn new(inputs: &Inputs, memory: u64, cores: usize, form: Form) -> Result<Self> {
        const LEAST_PER_PARTITION: u64 = 64 * MIB;
        let partitions = if form == Form::Frugal {
            1
        } else {
            (memory / LEAST_PER_PARTITION).clamp(1, cores as u64)
        };
        let batch_bytes =
            (memory / partitions / 64).min(4 * MIB) / if form == Form::Frugal { 4 } else { 1 };
        let batch_rows = (batch_bytes / inputs.widest_rows()).clamp(1, 8192);
        // The engine plans a sort-merge join only where there is more than one partition.
        let partitions = if form == Form::Fast { partitions } else { partitions.max(2) };
        let mut config = SessionConfig::new()
            .with_target_partitions(partitions as usize)
            .with_batch_size(batch_rows as usize);
        let options = config.options_mut();
        options.optimizer.prefer_hash_join = form == Form::Fast;
        options.execution.sort_spill_reservation_bytes =
            (memory / partitions / 16).min(10 * MIB) as usize;
        options.execution.time_zone = Some("+00:00".into());
        options.execution.parquet.pushdown_filters = true;
        options.execution.parquet.reorder_filters = true;
        options.execution.parquet.coerce_int96 = Some("us".into());
        // A view into a page would keep the whole page in memory, uncounted.
        options.execution.parquet.schema_force_view_types = false;
        options.sql_parser.map_string_types_to_utf8view = false;
        // `0.1` is exact, as in every database.
        options.sql_parser.parse_float_as_decimal = true;

        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(pool::Pool::new(memory)))
            .with_max_spill_merge_fan_in(MOST_MERGED)
            .with_max_temp_directory_size(u64::MAX)
            .with_metadata_cache_limit((memory / 32) as usize);
        let context =
            SessionContext::new_with_config_rt(config, runtime.build_arc().map_err(failure)?);
        context.add_analyzer_rule(Arc::new(overflow::NoWrapping));
        let catalog =
            context.catalog(CATALOG).ok_or_else(|| internal("the engine has no catalog"))?;
        for (name, table) in inputs.tables() {
            if name.table.is_some() && catalog.schema(&name.first).is_none() {
                catalog
                    .register_schema(&name.first, Arc::new(MemorySchemaProvider::new()))
                    .map_err(failure)?;
            }
            context.register_object_store(table.store.as_ref(), table.objects()?);
            context.register_table(reference(name), table.clone()).map_err(failure)?;
        }
        Ok(Self(context))
    }

    pub(crate) async fn query(&self, sql: &Sql) -> Result<DataFrame> {
        let plan = self.0.state().create_logical_plan(&sql.text).await.map_err(failure)?;
        let read_only = SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        read_only.verify_plan(&plan).map_err(failure)?;
        refusals::check(&plan).map_err(failure)?;
        let plan = coercion::choose_types(plan).and_then(set_operations::count_copies);
        Ok(DataFrame::new(self.0.state(), plan.map_err(failure)?))
    }

    pub(crate) async fn dataset(&self, name: &DatasetName) -> Result<DataFrame> {
        self.0.table(reference(name)).await.map_err(failure)
    }

    pub(crate) fn context(&self) -> &SessionContext {
        &self.0
    }
}

fn reference(name: &DatasetName) -> TableReference {
    match &name.table {
        Some(table) => TableReference::partial(name.first.as_str(), table.as_str()),
        None => TableReference::bare(name.first.as_str()),
    }
}

/// A column by its very name. `place` is the manifest's field that names it.
pub(crate) fn column(frame: &DataFrame, name: &str, place: &str) -> Result<Expr> {
    let columns = frame.schema().columns();
    let found = columns.iter().find(|column| column.name == name).ok_or_else(|| {
        let hint = did_you_mean(name, columns.iter().map(|column| column.name.as_str()));
        Reason::QueryFailed.because(format!("{place}: there is no column `{name}`; {hint}"))
    })?;
    Ok(Expr::Column(found.clone()))
}

/// NULL comes last either way.
pub(crate) fn ordering(frame: &DataFrame, orders: &[Order], place: &str) -> Result<Vec<SortExpr>> {
    orders
        .iter()
        .map(|order| Ok(column(frame, &order.column, place)?.sort(!order.descending, false)))
        .collect()
}
