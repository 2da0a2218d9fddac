//! The `load` verb: writes a dataset's rows into a table of Cassandra or ScyllaDB.
//!
//! The dataset is cut into shares, and the ledger has each share whose rows are all stored. Writing
//! a row again changes nothing, so a share that was under way is simply done again.

mod cluster;
mod encode;
mod keys;
mod run;
mod schema;
mod table;
mod verify;
mod write;

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::Fields;
use datafusion::logical_expr::LogicalPlan;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::location::{Database, Server};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::{self, Task};
use scylla::client::session::Session;
use serde::Serialize;

use crate::engine::{Budget, Engine, Form, Inputs, Scope, Share, failure};
use crate::lanes::{self, Items};
use crate::output::check_columns;
use crate::source::Endpoint;
use crate::storage::Storage;
use crate::{Context, Result};
pub(crate) use run::{Part, Prepared};
use table::Table;

pub(crate) struct Load<'a> {
    load: &'a task::Load,
    context: &'a Context,
    endpoint: Endpoint,
    server: Server,
    keyspace: String,
    inputs: Arc<Inputs>,
}

/// What a `load` would write, and where.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LoadPlan {
    pub url: String,
    pub rows_estimated: u64,
    /// Into how many parts it is cut, of which a crash costs only those under way.
    pub units: usize,
    /// The CQL that would create the table. None if it is there.
    pub statements: Vec<String>,
}

impl<'a> Load<'a> {
    pub(crate) async fn new(
        task: &'a Task,
        load: &'a task::Load,
        context: &'a Context,
        storage: &Storage,
    ) -> Result<Self> {
        let view = Default::default();
        let scope = Scope {
            storage,
            files: &task.files,
            context,
            view,
            is_appended: false,
            takes_changes: false,
        };
        let inputs = Inputs::find(scope, [load.from.clone()].into(), Default::default()).await?;
        Self::of(load, context, Arc::new(inputs))
    }

    fn of(load: &'a task::Load, context: &'a Context, inputs: Arc<Inputs>) -> Result<Self> {
        let endpoint = Endpoint::resolve(&load.connection, context)?;
        let invalid = |fault: &str| {
            Reason::InvalidSecret
                .because(format!("the `uri` of connection `{}` {fault}", load.connection.name))
        };
        let Database::Cassandra(server) = endpoint.database.clone() else {
            return Err(invalid("must start with `cassandra://`"));
        };
        let keyspace = load.keyspace.clone().unwrap_or_else(|| server.database.clone());
        if keyspace.is_empty() {
            return Err(invalid("names no keyspace; write load.table as `KEYSPACE.TABLE`"));
        }
        Ok(Self { load, context, endpoint, server, keyspace, inputs })
    }

    /// What the step reads and where it writes, as part of its identity.
    pub(crate) fn input(&self) -> String {
        lakelift_crds::digest(&(&self.inputs.versions, self.url()))
    }

    fn name(&self) -> String {
        format!("{}.{}", self.keyspace, self.load.table)
    }

    pub(crate) fn url(&self) -> String {
        format!("cassandra://{}/{}", self.server.address(), self.name())
    }

    /// Whether time alone calls for another run.
    pub(crate) fn expires(&self) -> bool {
        self.load.ttl.is_some()
    }

    pub(crate) async fn preview(&self) -> Result<LoadPlan> {
        let (session, fields) = (self.connect().await?, self.fields().await?);
        let statements = match self.table(&session, &fields)? {
            Some(_) => Vec::new(),
            None => schema::creation(self.load, &self.keyspace, &fields)?,
        };
        let rows_estimated = self.inputs.rows(&self.load.from);
        Ok(LoadPlan { url: self.url(), rows_estimated, units: self.shares(), statements })
    }

    async fn connect(&self) -> Result<Session> {
        cluster::connect(&self.endpoint, &self.server, &self.keyspace, self.load.consistency).await
    }

    async fn scan(&self, form: Form) -> Result<(Engine, LogicalPlan)> {
        let engine = Engine::new(&self.inputs, Budget::of(self.context, form))?;
        let plan = engine.dataset(&self.load.from).await?;
        Ok((engine, plan))
    }

    async fn fields(&self) -> Result<Fields> {
        let columns = self.scan(Form::Fast).await?.1.schema().inner().clone();
        check_columns(&columns, &[])?;
        crate::table::schema::held(columns.fields())
    }

    async fn rows(&self, share: Share, form: Form) -> Result<Items<RecordBatch>> {
        let (engine, plan) = self.scan(form).await?;
        let streams = engine.run(&engine.optimised(&share.of(plan)?)?).await?.into_iter();
        Ok(lanes::mixed(streams.map(|rows| rows.map_err(failure).boxed())))
    }

    /// None if there is no such table.
    fn table(&self, session: &Session, fields: &Fields) -> Result<Option<Table>> {
        let Some(found) = table::find(session, &self.keyspace, self.load)? else { return Ok(None) };
        let table = Table::bind(&self.keyspace, found, self.load, fields)?;
        for column in table.loose_columns() {
            self.context.meter.warn(format!(
                "column `{column}` of {} is not frozen, so the servers make a tombstone with each value",
                table.name
            ));
        }
        for column in table.columns.iter().filter(|column| column.is_static) {
            self.context.meter.warn(format!(
                "column `{}` of {} is static, so each partition keeps one of its rows' values",
                column.name, table.name
            ));
        }
        Ok(Some(table))
    }
}

fn missing(table: &str) -> Failure {
    Reason::TargetMismatch
        .because(format!("there is no table {table} any more. Run the step with --again"))
}
