//! Looks at a step, its database and its storage, and changes none of them.

use lakelift_crds::report::Reason;
use lakelift_crds::sql::DatasetName;
use lakelift_crds::task::{Task, Work};
use serde::Serialize;

use crate::catalog::Registry;
use crate::derive::DerivedPlan;
use crate::dump::{Dump, TablePlan, TableSurvey};
use crate::figures::totals;
use crate::ledger::{Ledger, Standing};
use crate::load::LoadPlan;
use crate::step::Job;
use crate::storage::Storage;
use crate::{Context, Result, TableVerdict};

/// What `run` would do with a step.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct StepPlan {
    pub action: Action,
    /// The rows in files that an unfinished run has left. They are kept if they still hold.
    pub rows_reusable: u64,
    /// Those of a dump.
    pub tables: Vec<TablePlan>,
    /// For a `sql` or `nest` step whose inputs are published.
    #[serde(flatten)]
    pub derived: Option<DerivedPlan>,
    /// The same for a `load`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<LoadPlan>,
    /// The names under which its datasets are registered.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub catalog_tables: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Action {
    /// Nothing is published yet.
    Create,
    Replace,
    /// Rows are appended or merged.
    Update,
    Resume,
    /// The step is up to date.
    Skip,
}

pub async fn plan(task: &Task, context: &Context) -> Result<StepPlan> {
    let storage = Storage::open(&task.storage, context)?;
    let mut ledger = Ledger::read(&storage, &task.name, &context.meter).await?;
    let standing = ledger.inspect(task.output.format).await?;
    let (job, wanted) = match Job::new(task, context, &storage, &ledger).await {
        Err(failure) if failure.reason == Reason::NotPublished => (None, Default::default()),
        found => found.map(|(job, wanted)| (Some(job), wanted))?,
    };
    let pending =
        ledger.state.pending.as_ref().filter(|pending| pending.identity == wanted.identity);
    let action = match (standing, &ledger.state.published) {
        (Standing::Foreign(refusal), _) => return Err(refusal),
        _ if pending.is_some() => Action::Resume,
        (Standing::Whole | Standing::Unmarked, Some(version)) if wanted.is(version) => Action::Skip,
        (_, Some(_)) if task.builds_on_itself() => Action::Update,
        (_, Some(_)) => Action::Replace,
        (_, None) => Action::Create,
    };
    let rows_reusable = pending.map_or(0, |pending| totals(&pending.units).rows_read as u64);
    let (tables, derived, load, catalog_tables) = Default::default();
    let mut plan = StepPlan { action, rows_reusable, tables, derived, load, catalog_tables };
    match job {
        Some(Job::Dump(dump)) => plan.tables = dump.preview(&storage, &ledger).await?,
        Some(Job::Derive(derive)) => plan.derived = Some(derive.preview(&ledger).await?),
        Some(Job::Load(load)) => plan.load = Some(load.preview().await?),
        None => {}
    }
    if let Some(catalog) = &task.catalog {
        let own = |table: Option<&String>| DatasetName {
            first: task.name.clone(),
            table: table.cloned(),
        };
        let names = match task.work {
            Work::Dump(_) => plan.tables.iter().map(|table| own(Some(&table.name))).collect(),
            _ => vec![own(None)],
        };
        plan.catalog_tables =
            Registry::new(task, catalog, &storage, context).preview(&names).await?;
    }
    Ok(plan)
}

/// The tables of a step's database, with whatever would stop a dump of each.
pub async fn survey(task: &Task, context: &Context) -> Result<Vec<TableSurvey>> {
    let Work::Dump(dump) = &task.work else { return Ok(Vec::new()) };
    Dump::new(task, dump, context, Default::default())?.survey().await
}

/// Compares each table that was dumped or loaded with the database as it is now.
pub async fn verify(task: &Task, context: &Context) -> Result<Vec<TableVerdict>> {
    let storage = Storage::open(&task.storage, context)?;
    let ledger = Ledger::read(&storage, &task.name, &context.meter).await?;
    if let Work::Derive(_) = task.work {
        return Ok(Vec::new());
    }
    let (job, wanted) = Job::new(task, context, &storage, &ledger).await?;
    let published = ledger
        .state
        .published
        .as_ref()
        .filter(|version| version.identity == wanted.identity && !ledger.is_swapping());
    let version = published.ok_or_else(|| {
        let url = if let Job::Load(load) = &job { load.url() } else { storage.url(&task.name) };
        Reason::NotPublished
            .because(format!("{url} does not hold the step as it is now defined. Run it first"))
    })?;
    let verdicts = match job {
        Job::Dump(dump) => dump.verify(&storage, &ledger).await?,
        Job::Load(load) => vec![context.unless_stopped(load.verify()).await?],
        Job::Derive(_) => Vec::new(),
    };
    let now = Ledger::read(&storage, &task.name, &context.meter).await?;
    if now.is_swapping()
        || now.state.published.as_ref() != Some(version)
        || now.state.tables != ledger.state.tables
    {
        return Err(Reason::Replaced.because("a run published the step meanwhile. Verify it again"));
    }
    Ok(verdicts)
}
