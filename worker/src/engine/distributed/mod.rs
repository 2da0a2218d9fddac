//! One query over several executors, on DataFusion Distributed.
//!
//! One of them plans it and hands out its stages. Each fits the stages that it gets into its own
//! memory, and the last stage writes the files, so no rows come back.

mod codec;
mod write;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arrow_array::cast::AsArray;
use async_trait::async_trait;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::{DataFusionError, Result as EngineResult};
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder};
use datafusion::physical_plan::collect;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt,
    SessionStateBuilderExt, Worker, WorkerChannel, WorkerPlanRewriteEvent,
    WorkerPlanRewriteEventResponse, WorkerQueryContext, WorkerResolver,
};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::sql::Sql;
use lakelift_rpc::Identity;
use tonic::service::Routes;
use url::Url;

use super::scan::WholeFiles;
use super::{Engine, Inputs, carried, failure, logical, physical, stream_of};
use crate::ledger::Unit;
use crate::{Result, internal, lock};
use codec::Codec;
use write::{Write, WriteLast};

/// Writes the rows of one stage's task.
pub(crate) type Sink =
    dyn Fn(Vec<SendableRecordBatchStream>) -> BoxFuture<'static, Result<Unit>> + Send + Sync;

/// What an executor brings to one try at a query.
pub(crate) struct Shift {
    pub(crate) engine: Engine,
    pub(crate) inputs: Arc<Inputs>,
    pub(crate) sink: Box<Sink>,
    /// A guess at this executor's share of the input.
    pub(crate) bytes: u64,
    /// How many tasks it has been given.
    pub(crate) tasks: AtomicU64,
}

/// An executor's side of the queries that it takes part in.
#[derive(Clone)]
pub(crate) struct Peer {
    identity: Identity,
    shift: Arc<Mutex<Option<Arc<Shift>>>>,
}

/// The executor takes tasks until this is dropped.
pub(crate) struct OnShift(Peer);

impl Drop for OnShift {
    fn drop(&mut self) {
        *lock(&self.0.shift) = None;
    }
}

impl Peer {
    pub(crate) fn new(identity: Identity) -> Self {
        Self { identity, shift: Arc::default() }
    }

    pub(crate) fn begin(&self, shift: Arc<Shift>) -> OnShift {
        *lock(&self.shift) = Some(shift);
        OnShift(self.clone())
    }

    pub(crate) fn routes(&self) -> Routes {
        let peer = self.clone();
        let worker = Worker::from_session_builder(move |query: WorkerQueryContext| {
            let state = peer.session(query.builder).map(SessionStateBuilder::build);
            async { state }
        });
        Routes::new(worker.into_worker_server())
    }

    /// That in which one task runs.
    fn session(&self, mut state: SessionStateBuilder) -> EngineResult<SessionStateBuilder> {
        let off_shift = || carried(Reason::ExecutorLost.because("an executor has left the query"));
        let shift = lock(&self.shift).clone().ok_or_else(off_shift)?;
        shift.tasks.fetch_add(1, Ordering::Relaxed);
        let (own, options) = (
            shift.engine.session.copied_config(),
            state.config().get_or_insert_default().options_mut(),
        );
        (options.execution, options.optimizer) =
            (own.options().execution.clone(), own.options().optimizer.clone());
        state.scalar_functions().get_or_insert_default().extend(logical::checked_functions());
        let fitted = shift.clone();
        let fit = move |stage: WorkerPlanRewriteEvent| {
            let plan = match stage.plan.is::<Write>() {
                true => stage.plan,
                false => physical::fit_stage(stage.plan, fitted.engine.budget, fitted.bytes)?,
            };
            Ok(WorkerPlanRewriteEventResponse::new(plan))
        };
        let state = state.with_runtime_env(shift.engine.session.runtime_env());
        Ok(self.connected(state, shift).with_distributed_worker_plan_rewrite_handler(fit))
    }

    fn connected(&self, state: SessionStateBuilder, shift: Arc<Shift>) -> SessionStateBuilder {
        state
            .with_distributed_user_codec(Codec(shift))
            .with_distributed_channel_resolver(self.clone())
    }

    /// Runs the query on the peers, of which this is one. `None` means that its plan cannot be sent.
    pub(crate) async fn lead(
        &self,
        shift: &Arc<Shift>,
        sql: &Sql,
        peers: &[SocketAddr],
        task_bytes: u64,
    ) -> Result<Option<Vec<Unit>>> {
        let budget = shift.engine.budget;
        let urls =
            peers.iter().map(|peer| Url::parse(&format!("https://{peer}")).map_err(internal));
        let of_whole_files = move |leaf: DesiredTaskCountEvent| {
            let scan: &WholeFiles =
                leaf.plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()?;
            let files = scan.groups.iter().flat_map(|group| group.iter());
            let bytes: u64 = files.map(|file| file.object_meta.size).sum();
            Some(Ok(DesiredTaskCountEventResponse::desired(bytes.div_ceil(task_bytes) as usize)))
        };
        let state = SessionStateBuilder::new_from_existing(shift.engine.session.state())
            .with_physical_optimizer_rule(Arc::new(WriteLast(shift.clone())))
            .with_distributed_worker_resolver(Peers(urls.collect::<Result<_>>()?))
            .with_distributed_desired_task_count_handler(of_whole_files)
            .with_distributed_planner();
        let tuned = || {
            self.connected(state, shift.clone())
                .with_distributed_file_scan_config_bytes_per_partition(
                    (task_bytes as usize / budget.lanes).max(1),
                )?
                .with_distributed_worker_connection_buffer_budget_bytes(
                    budget.lane_bytes() / 8 / peers.len(),
                )?
                .with_distributed_children_isolator_unions(false)?
                .with_distributed_metrics_collection(false)
        };
        let (state, plan) = (tuned().map_err(failure)?.build(), shift.engine.query(sql).await?);
        if !logical::can_be_distributed(&plan) {
            return Ok(None);
        }
        let plan = match state.create_physical_plan(&plan).await {
            Err(error) if error.to_string().contains(write::UNSENDABLE) => return Ok(None),
            plan => plan.map_err(failure)?,
        };
        let batches = collect(plan, state.task_ctx()).await.map_err(failure_among_peers)?;
        let units =
            batches.iter().flat_map(|batch| batch.column(0).as_string::<i32>().iter().flatten());
        units
            .map(|unit| serde_json::from_str(unit).map_err(internal))
            .collect::<Result<_>>()
            .map(Some)
    }
}

/// Makes each error a failure of ours, whose reason survives the way to another executor.
pub(super) fn explained(rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
    stream_of(rows.schema(), rows.map_err(|error| carried(failure_among_peers(error))))
}

/// As `failure`, and a broken connection is a lost executor.
fn failure_among_peers(error: DataFusionError) -> Failure {
    const SIGNS: [&str; 5] =
        ["code: '", "transport error", "h2 protocol error", "Tonic error", "waiting for the plan"];
    let found = failure(error);
    match found.reason {
        Reason::QueryFailed if SIGNS.iter().any(|sign| found.message.contains(sign)) => {
            Reason::ExecutorLost.because(format!("an executor was lost in mid-query: {found}"))
        }
        _ => found,
    }
}

struct Peers(Vec<Url>);

impl WorkerResolver for Peers {
    fn get_urls(&self) -> EngineResult<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// A connection for each call. On a shared one, a stream that is not being read would hold up the rest.
#[async_trait]
impl ChannelResolver for Peer {
    async fn get_worker_client_for_url(&self, url: &Url) -> EngineResult<Box<dyn WorkerChannel>> {
        let lost = |cause: String| {
            carried(Reason::ExecutorLost.because(format!("executor {url} was lost: {cause}")))
        };
        let address =
            url.socket_addrs(|| None)?.pop().ok_or_else(|| lost("it has no address".into()))?;
        let channel =
            self.identity.connect(address).await.map_err(|error| lost(error.to_string()))?;
        Ok(create_worker_client(BoxCloneSyncChannel::new(channel)))
    }
}
