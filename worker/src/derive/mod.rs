//! The verbs that make datasets from datasets: `sql` and `nest`.

mod cut;
mod helper;
mod intents;
mod nest;
mod preview;
mod rows;
mod spread;

use std::sync::Arc;

use arrow_schema::SchemaRef;
use datafusion::logical_expr::LogicalPlan;
use lakelift_crds::digest;
use lakelift_crds::spec::Mode;
use lakelift_crds::task::{Derivation, Nest, Task};

use crate::engine::{Budget, Engine, Form, Inputs, Scope, reads_clock, usable};
use crate::ledger::{Ledger, Names, Position, Unit};
use crate::output::{DatasetWriter, Target};
use crate::sequence::Idl;
use crate::storage::Storage;
use crate::{Context, Result};
pub(crate) use helper::{Helper, Part};
use nest::Family;
pub use preview::{DerivedColumn, DerivedPlan, QueryResult, query};
use rows::Destination;

pub(crate) struct Derive<'a> {
    task: &'a Task,
    derivation: &'a Derivation,
    context: &'a Context,
    storage: Storage,
    inputs: Arc<Inputs>,
    idl: Option<Arc<Idl>>,
}

/// A step, checked against its inputs.
enum Planned<'a> {
    Sql {
        /// Optimised.
        plan: LogicalPlan,
        /// Whether the time of planning went into it.
        reads_clock: bool,
    },
    Nest(&'a Nest, Family),
}

impl Planned<'_> {
    fn schema(&self) -> SchemaRef {
        match self {
            Self::Sql { plan, .. } => plan.schema().inner().clone(),
            Self::Nest(_, family) => family.schema.clone(),
        }
    }
}

impl<'a> Derive<'a> {
    pub(crate) async fn new(
        task: &'a Task,
        derivation: &'a Derivation,
        context: &'a Context,
        storage: &Storage,
        since: Position,
    ) -> Result<Self> {
        let idl = task.output.thrift.as_ref().map(|own| Idl::load(own, context)).transpose()?;
        let (view, is_appended) = (Default::default(), task.output.mode == Some(Mode::Append));
        let takes_changes = matches!(derivation, Derivation::Sql(_));
        let scope =
            Scope { storage, files: &task.files, context, view, is_appended, takes_changes };
        let inputs = Inputs::find(scope, derivation.reads(), since).await?;
        Ok(Self {
            task,
            derivation,
            context,
            storage: storage.clone(),
            inputs: Arc::new(inputs),
            idl: idl.map(Arc::new),
        })
    }

    /// What the step reads, as part of its identity.
    pub(crate) fn input(&self) -> String {
        match &self.idl {
            Some(idl) => digest(&(&self.inputs.versions, &idl.metadata)),
            None => digest(&self.inputs.versions),
        }
    }

    /// What a driver and its executors must agree on.
    fn reading(&self) -> String {
        digest(&(self.input(), self.inputs.layout()))
    }

    pub(crate) async fn reads_clock(&self) -> Result<bool> {
        Ok(matches!(self.planned(Form::Fast).await?.1, Planned::Sql { reads_clock: true, .. }))
    }

    /// Returns when the ledger's finished units hold the whole result.
    pub(crate) async fn run(&self, ledger: &mut Ledger, identity: &str) -> Result<()> {
        let destination = self.destination(ledger.names());
        let (engine, planned) = self.planned(Form::Fast).await?;
        let writers = self.writers(&planned, &destination)?;
        let mut intents = self.intents(ledger, &planned).await?;
        ledger.start(identity).await?;
        self.remember_seen(ledger, &mut intents).await?;
        ledger.intend(intents).await?;
        let work = async {
            let mut units = match &self.context.fleet {
                Some(fleet) => self.spread(fleet, ledger, &engine, &planned).await?,
                None => {
                    ledger.keep_only(|_| false).await?;
                    let work = async |form: Form| {
                        self.context
                            .meter
                            .timed(form.describe(), self.in_form(form, &destination))
                            .await
                    };
                    ledger.while_claimed(Form::first_that_fits(&self.inputs, work)).await?
                }
            };
            ledger.sweep_buckets(&Default::default()).await;
            for writer in writers {
                if !ledger
                    .state
                    .pending_units()
                    .iter()
                    .chain(&units)
                    .any(|unit| writer.has_file_in(unit))
                {
                    units.push(writer.close_empty().await?);
                }
            }
            Ok(units)
        };
        let units = self.context.unless_stopped(work).await?;
        if units.is_empty() { Ok(()) } else { ledger.finish(units).await }
    }

    async fn planned(&self, form: Form) -> Result<(Engine, Planned<'a>)> {
        let engine = Engine::new(&self.inputs, Budget::of(self.context, form))?;
        let planned = match self.derivation {
            Derivation::Sql(sql) => {
                let plan = engine.query(sql).await?;
                Planned::Sql { plan: engine.optimised(&plan)?, reads_clock: reads_clock(&plan) }
            }
            Derivation::Nest(nest) => Planned::Nest(nest, self.family(nest, &engine).await?),
        };
        Ok((engine, planned))
    }

    /// Does the whole step in this process.
    async fn in_form(&self, form: Form, destination: &Destination) -> Result<Vec<Unit>> {
        self.context.meter.update(|progress| progress.rows_read = 0);
        match self.planned(form).await? {
            (engine, Planned::Sql { plan, .. }) => {
                Ok(vec![destination.clone().write(engine.run(&plan).await?, engine).await?])
            }
            (engine, Planned::Nest(nest, family)) => {
                let ranges = family.ranges(&engine, &self.context.meter).await?;
                self.nest(nest, family, ranges, destination, &engine).await
            }
        }
    }

    /// One for each of the step's datasets.
    fn writers(
        &self,
        planned: &Planned<'_>,
        destination: &Destination,
    ) -> Result<Vec<DatasetWriter>> {
        let mut writers = vec![destination.writer(&planned.schema())?];
        if let Planned::Nest(nest, family) = planned {
            writers.extend(family.leftover_writers(nest, destination)?.into_iter().flatten());
        }
        Ok(writers)
    }

    fn destination(&self, names: Names) -> Destination {
        let (mut output, step) = (self.task.output.clone(), self.task.name.clone());
        let lanes = Budget::of(self.context, Form::Fast).lanes;
        let target = Target {
            records: self.idl.clone().zip(output.key.first().cloned()),
            ..Target::new(&self.storage, names, &output, usable(self.context), lanes)
        };
        let [folder, leftovers] =
            [self.dataset(), self.leftovers("")].map(|own| own.written_to(&output));
        // A merge arranges the rows itself.
        if output.mode == Some(Mode::Merge) {
            (output.partition_by, output.sort_by) = Default::default();
        }
        let (meter, cores) = (self.context.meter.clone(), self.context.cores);
        let leftovers = leftovers.trim_end_matches('/').into();
        Destination { step, folder, leftovers, output, target, meter, cores }
    }
}
