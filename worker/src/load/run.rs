//! One run of a load: what is left to do, and who does it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use lakelift_crds::report::{Progress, Reason};
use lakelift_crds::task::{self, Task};
use scylla::client::session::Session;
use serde::{Deserialize, Serialize};

use super::table::Table;
use super::write::{Terms, Writer};
use super::{Load, cluster, missing, schema};
use crate::backoff::backoff;
use crate::engine::{Form, Inputs, Share};
use crate::figures::totals;
use crate::fleet::Work;
use crate::ledger::{Ledger, Unit};
use crate::step::enter;
use crate::storage::Storage;
use crate::{Context, Result, internal};

/// A few seconds of work for a small cluster.
const SHARE_ROWS: u64 = 100_000;
const LEAST_SHARE_ROWS: u64 = 4000;
const MOST_SHARES: u64 = 4096;

/// What a unit in the ledger is to a load.
#[derive(Serialize, Deserialize)]
#[serde(tag = "part", rename_all = "camelCase")]
enum Coverage {
    Terms(Terms),
    Share { index: usize },
}

/// One share, as an executor is given it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Part {
    terms: Terms,
    index: usize,
    /// How many work at once.
    loaders: usize,
}

impl Part {
    pub(crate) fn describe(&self) -> String {
        format!("loading share {} of {}", self.index + 1, self.terms.shares)
    }
}

/// What an executor keeps from one share to the next.
#[derive(Default)]
pub(crate) struct Prepared(Option<(Arc<Inputs>, Arc<Writer>)>);

impl Prepared {
    /// Gives the number of rows.
    pub(crate) async fn perform(
        &mut self,
        part: Part,
        (task, spec): (&Task, &task::Load),
        context: &Context,
        storage: &Storage,
    ) -> Result<u64> {
        let (load, writer) = match self.0.take().filter(|(_, writer)| writer.terms == part.terms) {
            Some((inputs, writer)) => (Load::of(spec, context, inputs)?, writer),
            None => {
                let load = Load::new(task, spec, context, storage).await?;
                let session = load.reconnect().await?;
                let table = load
                    .table(&session, &load.fields().await?)?
                    .ok_or_else(|| missing(&load.name()))?;
                (load, Writer::new(session, table, part.terms.clone(), spec).await?.into())
            }
        };
        if load.inputs.layout() != part.terms.layout {
            return Err(Reason::InputUnreadable
                .because("an input changed while the step was running. Run again"));
        }
        self.0 = Some((load.inputs.clone(), writer.clone()));
        load.write(&writer, &part).await
    }
}

impl Load<'_> {
    pub(super) fn shares(&self) -> usize {
        let rows = self.inputs.rows(&self.load.from);
        let for_executors = (rows / LEAST_SHARE_ROWS).clamp(1, 16);
        rows.div_ceil(SHARE_ROWS).clamp(for_executors, MOST_SHARES) as usize
    }

    /// Returns when the ledger's finished units hold every share.
    pub(crate) async fn run(&self, ledger: &mut Ledger, identity: &str) -> Result<()> {
        let meter = &self.context.meter;
        let work = async {
            let session = self.connect().await?;
            let table = self.created(&session).await?;
            let terms = self.begin(ledger, identity, &session, &table).await?;
            let done =
                ledger.state.pending_units().iter().filter_map(|unit| match coverage(unit)? {
                    Coverage::Share { index } => Some(index),
                    Coverage::Terms(_) => None,
                });
            let done: BTreeSet<_> = done.collect();
            let left: Vec<_> = (0..terms.shares).filter(|index| !done.contains(index)).collect();
            let (kept, rows_estimated) =
                (totals(ledger.state.pending_units()), self.inputs.rows(&self.load.from) as i64);
            meter.update(|own| {
                *own = Progress { rows_reused: kept.rows_read, rows_estimated, ..kept }
            });

            let (fleet, names) = (self.context.fleet.as_ref(), ledger.names());
            let most = fleet.map_or(1, |fleet| fleet.most().min(self.load.connection.max_sessions));
            let loaders = most.min(left.len()).min(self.load.concurrency).max(1);
            let writer = Arc::new(Writer::new(session, table, terms.clone(), self.load).await?);
            if let Some(fleet) = fleet.filter(|_| !left.is_empty()) {
                ledger
                    .while_claimed(async {
                        fleet.muster(loaders).await;
                        Ok(())
                    })
                    .await?;
            }
            let perform = async |index| {
                let part = Part { terms: terms.clone(), index, loaders };
                let rows = match fleet {
                    Some(fleet) => fleet.perform(Work::Load(part), &names, meter).await,
                    None => meter.timed(&part.describe(), self.write(&writer, &part)).await,
                };
                rows.map(|rows| self.unit(names.unit(), Coverage::Share { index }, rows))
            };
            let mut units = futures::stream::iter(left).map(perform).buffer_unordered(loaders);
            while let Some(unit) = ledger.while_claimed(units.try_next()).await? {
                enter(vec![unit], ledger, meter).await?;
            }
            match totals(ledger.state.pending_units()).rows_read as u64 {
                rows if rows == terms.rows => Ok(()),
                rows => Err(internal(format!(
                    "{} rows were counted, but {rows} are loaded",
                    terms.rows
                ))),
            }
        };
        self.context.unless_stopped(work).await
    }

    async fn write(&self, writer: &Arc<Writer>, part: &Part) -> Result<u64> {
        let share = Share { index: part.index, count: part.terms.shares };
        let work = async |form| {
            writer.write(self.rows(share, form).await?, self.load, part.loaders, self.context).await
        };
        Form::first_that_fits(&self.inputs, work).await
    }

    /// The driver has reached the servers, so an executor waits for them as a write would.
    async fn reconnect(&self) -> Result<Session> {
        let (deadline, mut tries) = (Instant::now() + self.load.stall_timeout, 0);
        loop {
            match self.connect().await {
                Err(failure) if failure.reason.is_transient() && Instant::now() < deadline => {
                    tries += 1;
                    self.context.meter.warn(format!("{failure}; trying again"));
                    tokio::time::sleep(backoff(tries.min(5))).await;
                }
                connected => return connected,
            }
        }
    }

    fn unit(&self, id: String, coverage: Coverage, rows_loaded: u64) -> Unit {
        let covers = serde_json::to_value(coverage).unwrap_or_default();
        Unit { id, dataset: self.name(), covers, rows_loaded, ..Unit::default() }
    }

    async fn created(&self, session: &Session) -> Result<Table> {
        let fields = self.fields().await?;
        if let Some(table) = self.table(session, &fields)? {
            return Ok(table);
        }
        let action = format!("create {}", self.name());
        for statement in schema::creation(self.load, &self.keyspace, &fields)? {
            session
                .query_unpaged(statement, ())
                .await
                .map_err(|error| cluster::failure(&action, &error))?;
        }
        self.context.meter.note(format!("created {}", self.url()));
        session.refresh_metadata().await.map_err(|error| cluster::failure(&action, &error))?;
        self.table(session, &fields)?.ok_or_else(|| missing(&self.name()))
    }

    /// The terms of an earlier run, if the table still has what that run wrote. Or else new ones.
    async fn begin(
        &self,
        ledger: &mut Ledger,
        identity: &str,
        session: &Session,
        table: &Table,
    ) -> Result<Terms> {
        let (table_id, is_empty) =
            (table.id(session).await?, table.is_empty(session).await == Some(true));
        ledger.start(identity).await?;
        let (units, layout) = (ledger.state.pending_units(), self.inputs.layout());
        let is_emptied = is_empty && totals(units).rows_read > 0;
        for coverage in units.iter().filter_map(coverage) {
            let Coverage::Terms(terms) = coverage else { continue };
            let has_expired =
                self.load.ttl.is_some_and(|ttl| terms.start + ttl <= Timestamp::now());
            let change = match terms.table_id != table_id || is_emptied || has_expired {
                true => format!("{} has lost what was loaded so far", table.name),
                false if terms.layout != layout => {
                    format!("`{}` has been compacted", self.load.from)
                }
                false => return Ok(terms),
            };
            self.context.meter.warn(format!("{change}, so the load starts again"));
        }
        ledger.keep_only(|_| false).await?;
        let checking =
            Form::first_that_fits(&self.inputs, async |form| self.check_keys(table, form).await);
        let rows =
            ledger.while_claimed(self.context.meter.timed("checking the keys", checking)).await?;
        let terms = Terms {
            start: Timestamp::now(),
            layout,
            shares: self.shares(),
            rows,
            table_id,
            was_empty: is_empty,
        };
        ledger
            .finish(vec![self.unit(ledger.names().unit(), Coverage::Terms(terms.clone()), 0)])
            .await?;
        Ok(terms)
    }
}

fn coverage(unit: &Unit) -> Option<Coverage> {
    Coverage::deserialize(&unit.covers).ok()
}
