//! An executor's side of a `sql` or `nest` step.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_schema::{Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::expressions::Column;
use futures::FutureExt;
use lakelift_crds::report::Reason;
use lakelift_crds::task::{Derivation, Task};
use lakelift_rpc::Identity;
use serde::{Deserialize, Serialize};
use tonic::service::Routes;

use super::cut::Cut;
use super::rows::Destination;
use super::{Derive, Planned};
use crate::engine::buckets::{StoredBuckets, scatter};
use crate::engine::distributed::{Peer, Shift};
use crate::engine::{Budget, Engine, Form, Inputs, Leaf, Share, by_hash, failure};
use crate::fleet::Answer;
use crate::ledger::{Names, Position, Unit, buckets_folder};
use crate::sequence::Idl;
use crate::storage::Storage;
use crate::{Context, Result, internal};

/// Makes the hash that deals rows among units differ from those within one.
const SEED: u64 = 3;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Part {
    /// Gives the keys of rows that are about `gap` apart, in a share of a `nest`'s input.
    Draw { input: usize, share: Share, gap: usize },
    /// Deals a share of an input into buckets in storage.
    Deal { cut: Arc<Cut>, input: usize, share: Share },
    /// Does one of a cut's units, from each input's buckets.
    Finish { cut: Arc<Cut>, index: usize, stored: Arc<Vec<Vec<StoredBuckets>>> },
    /// Takes tasks of a query from its leader, until it is recalled.
    Stand(Turnout),
    /// Runs the step as one query on these executors, of which it is the first.
    Lead(Turnout, Vec<SocketAddr>),
}

impl Part {
    pub(crate) fn describe(&self) -> String {
        let of = |input: usize, share: &Share| {
            format!("share {} of {} of input {}", share.index + 1, share.count, input + 1)
        };
        match self {
            Self::Draw { input, share, .. } => format!("sampling keys in {}", of(*input, share)),
            Self::Deal { input, share, .. } => {
                format!("dealing {} into buckets", of(*input, share))
            }
            Self::Finish { cut, index, .. } => format!("unit {} of {}", index + 1, cut.units),
            Self::Stand(turnout) | Self::Lead(turnout, _) => turnout.form.describe().into(),
        }
    }
}

/// The terms of one try at a query.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Turnout {
    pub(super) form: Form,
    /// A guess at each executor's share of the input.
    pub(super) bytes: u64,
}

pub(crate) struct Helper {
    peer: Peer,
    /// As they were last found.
    inputs: Option<(Arc<Inputs>, Option<Arc<Idl>>)>,
}

impl Helper {
    pub(crate) fn new(identity: Identity) -> Self {
        Self { peer: Peer::new(identity), inputs: None }
    }

    pub(crate) fn routes(&self) -> Routes {
        self.peer.routes()
    }

    /// The step, with the very inputs whose digest the driver gave.
    pub(crate) async fn derive<'a>(
        &mut self,
        task: &'a Task,
        derivation: &'a Derivation,
        context: &'a Context,
        storage: &Storage,
        input: &str,
        position: Position,
    ) -> Result<Derive<'a>> {
        let known = self.inputs.clone().map(|(inputs, idl)| Derive {
            task,
            derivation,
            context,
            storage: storage.clone(),
            inputs,
            idl,
        });
        let derive = match known
            .filter(|derive| derive.reading() == input && derive.inputs.since == position)
        {
            Some(derive) => derive,
            None => Derive::new(task, derivation, context, storage, position).await?,
        };
        if derive.reading() != input {
            return Err(Reason::InputUnreadable
                .because("an input changed while the step was running. Run again"));
        }
        self.inputs = Some((derive.inputs.clone(), derive.idl.clone()));
        Ok(derive)
    }

    /// Stops when the context says so.
    pub(crate) async fn perform(
        &self,
        derive: &Derive<'_>,
        part: Part,
        names: Names,
        ready: &dyn Fn(),
    ) -> Result<Answer> {
        let (destination, stop) = (derive.destination(names), &derive.context.stop);
        let is_standing = matches!(part, Part::Stand(_));
        let work = async {
            match part {
                Part::Draw { input, share, gap } => match derive.planned(Form::Fast).await? {
                    (engine, Planned::Nest(_, family)) => {
                        Answer::of(family.draw(input, share, gap, &engine).await?)
                    }
                    _ => Err(internal("only a nest draws keys")),
                },
                Part::Deal { cut, input, share } => {
                    let work =
                        async |form| derive.deal(form, &cut, input, share, &destination).await;
                    Answer::of(Form::first_that_fits(&derive.inputs, work).await?)
                }
                Part::Finish { cut, index, stored } => {
                    let work =
                        async |form| derive.finish(form, &cut, index, &stored, &destination).await;
                    Answer::of(Form::first_that_fits(&derive.inputs, work).await?)
                }
                Part::Stand(turnout) => {
                    let shift = derive.shift(turnout, &destination)?;
                    let _on_shift = self.peer.begin(shift.clone());
                    ready();
                    stop.cancelled().await;
                    Ok(Answer { units: shift.tasks.load(Relaxed), ..Answer::of(())? })
                }
                Part::Lead(turnout, peers) => {
                    self.lead(derive, turnout, &peers, &destination).await
                }
            }
        };
        if is_standing { work.await } else { derive.context.unless_stopped(work).await }
    }

    async fn lead(
        &self,
        derive: &Derive<'_>,
        turnout: Turnout,
        peers: &[SocketAddr],
        destination: &Destination,
    ) -> Result<Answer> {
        if let (Derivation::Sql(sql), [_, _, ..]) = (derive.derivation, peers) {
            let shift = derive.shift(turnout, destination)?;
            let _on_shift = self.peer.begin(shift.clone());
            if let Some(units) =
                self.peer.lead(&shift, sql, peers, derive.least_task_bytes()).await?
            {
                return Ok(Answer {
                    units: shift.tasks.load(Relaxed).max(1),
                    ..Answer::of(units)?
                });
            }
            derive
                .context
                .meter
                .warn("one executor runs the query, because its plan cannot be shared".into());
        }
        Answer::of(derive.in_form(turnout.form, destination).await?)
    }
}

impl Derive<'_> {
    fn shift(
        &self,
        Turnout { form, bytes }: Turnout,
        destination: &Destination,
    ) -> Result<Arc<Shift>> {
        let engine = Engine::new(&self.inputs, Budget::of(self.context, form))?;
        let (destination, own) = (destination.clone(), engine.clone());
        let sink = Box::new(move |streams| destination.clone().write(streams, own.clone()).boxed());
        Ok(Arc::new(Shift { engine, inputs: self.inputs.clone(), sink, bytes, tasks: 0.into() }))
    }

    /// The plan and its leaves are those that the driver cut, whatever the form that runs them.
    async fn leaves(&self, cut: &Cut) -> Result<(LogicalPlan, Vec<Leaf>)> {
        match self.planned(Form::Fast).await? {
            (engine, Planned::Sql { plan, .. }) => {
                engine.cut(&plan, cut.units).map(|leaves| (plan, leaves)).map_err(internal)
            }
            _ => Err(internal("only a query has leaves")),
        }
    }

    async fn deal(
        &self,
        form: Form,
        cut: &Cut,
        input: usize,
        share: Share,
        destination: &Destination,
    ) -> Result<StoredBuckets> {
        self.context.meter.update(|progress| progress.rows_read = 0);
        let buckets = match self.planned(form).await? {
            (engine, Planned::Nest(_, family)) => {
                let bounds = cut.bounds.as_deref().unwrap_or_default();
                family.deal(input, share, bounds, &engine, &self.context.meter).await?
            }
            (engine, Planned::Sql { .. }) => {
                let Leaf { plan, key, .. } = self.leaves(cut).await?.1.swap_remove(input);
                let key = key.ok_or_else(|| internal("an input has no key"))?;
                let route = by_hash(vec![Arc::new(Column::new("key", key))], cut.buckets(), SEED);
                let schema = by_place(&plan);
                let streams = engine.run(&share.of(plan)?).await?.into_iter();
                let streams =
                    streams.map(|rows| crate::engine::stream_of(schema.clone(), rows)).collect();
                scatter(streams, cut.buckets(), route, engine.budget, &engine.context())
                    .await
                    .map_err(failure)?
            }
        };
        let target = &destination.target;
        let path = format!("{}/{}", buckets_folder(&self.task.name), target.names.buckets());
        StoredBuckets::store(buckets, path, &target.uploader, &self.storage).await
    }

    async fn finish(
        &self,
        form: Form,
        cut: &Cut,
        index: usize,
        stored: &[Vec<StoredBuckets>],
        destination: &Destination,
    ) -> Result<Vec<Unit>> {
        self.context.meter.update(|progress| progress.rows_read = 0);
        let wanted = cut.buckets_of(index);
        let fetch = |input: usize, schema| {
            StoredBuckets::fetch(&stored[input], wanted.clone(), schema, &self.storage)
        };
        match self.planned(form).await? {
            (engine, Planned::Nest(nest, family)) => {
                let mut ranges = vec![Vec::new(); wanted.len()];
                for (input, plan) in family.plans().enumerate() {
                    let buckets = fetch(input, plan.schema().inner().clone()).await?;
                    ranges.iter_mut().zip(buckets).for_each(|(range, bucket)| range.push(bucket));
                }
                self.nest(nest, family, ranges, destination, &engine).await
            }
            (engine, Planned::Sql { .. }) => {
                let (mut plan, leaves) = self.leaves(cut).await?;
                for (input, leaf) in leaves.into_iter().enumerate() {
                    let rows = match leaf.key {
                        Some(_) => leaf
                            .reading(fetch(input, by_place(&leaf.plan)).await?.remove(0))
                            .map_err(failure)?,
                        None => Share { index, count: cut.units }.of(leaf.plan.clone())?,
                    };
                    plan = leaf.replaced(plan, rows).map_err(failure)?;
                }
                let plan = engine.in_own_form(plan)?;
                Ok(vec![destination.clone().write(engine.run(&plan).await?, engine).await?])
            }
        }
    }
}

/// A plan's columns, named by their places. Two of its own may have one name.
fn by_place(plan: &LogicalPlan) -> SchemaRef {
    let fields = plan.schema().fields().iter().enumerate();
    let fields = fields.map(|(place, field)| field.as_ref().clone().with_name(place.to_string()));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}
