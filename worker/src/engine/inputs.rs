//! Finds the datasets that a step reads.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Format;
use lakelift_crds::sql::DatasetName;
use lakelift_crds::task::{Files, View};
use lakelift_crds::{Moment, did_you_mean, digest};

use super::sizes::Widths;
use super::table::DatasetTable;
use super::{changes, failure};
use crate::files::{Located, Reader, Seen};
use crate::ledger::{Kept, Ledger, Position};
use crate::storage::Storage;
use crate::table::{self, Log, Snapshot};
use crate::{Context, Result};

/// Where datasets are looked for.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) storage: &'a Storage,
    pub(crate) files: &'a [Files],
    pub(crate) context: &'a Context,
    /// Of every Delta and Hudi table.
    pub(crate) view: View,
    /// Whether the rows are to be appended to a dataset.
    pub(crate) is_appended: bool,
    /// Whether the reader can tell inserts from deletes.
    pub(crate) takes_changes: bool,
}

/// A step's files are those that the ledgers and logs list, so a swap or a commit that starts
/// meanwhile can fail a step but never mix two versions of a dataset in it.
#[derive(Default)]
pub(crate) struct Inputs {
    /// The version of each step, table, and entry of `files`.
    pub(crate) versions: BTreeMap<String, String>,
    /// How much of the incremental entries had been read before, and is left out.
    pub(crate) since: Position,
    /// How much of them has been read once this has: files, and versions of tables.
    pub(crate) seen: BTreeMap<String, Seen>,
    pub(crate) reached: BTreeMap<String, (u64, String)>,
    /// A digest of each table's files. A compaction changes those, and not its version.
    layouts: Vec<String>,
    /// All that hold files. Changes to a table are a query over two of them.
    tables: Vec<Arc<DatasetTable>>,
    named: Vec<(DatasetName, Arc<dyn TableProvider>)>,
}

impl Inputs {
    pub(crate) async fn find(
        scope: Scope<'_>,
        mut names: BTreeSet<DatasetName>,
        since: Position,
    ) -> Result<Self> {
        let mut inputs = Self { since, ..Self::default() };
        for spec in scope.files {
            if let Some(name) = names.take(&spec.name.as_str().into()) {
                let located = crate::catalog::locate(spec, scope.context).await?;
                if located.spec.gives_changes() && !scope.takes_changes {
                    return Err(Reason::InvalidSpec.because(format!(
                        "`{}` gives changes; read them in a sql step first",
                        spec.name
                    )));
                }
                let version = match located.spec.table_format() {
                    Some(format) => inputs.add_foreign_table(scope, name, &located, format).await?,
                    None => inputs.add_files(scope, name, &located).await?,
                };
                inputs.versions.insert(spec.name.clone(), format!("{} {version}", spec.definition));
            }
        }
        for step in names.iter().map(DatasetName::step).collect::<BTreeSet<_>>() {
            let ledger = Ledger::read(scope.storage, step, &scope.context.meter).await?;
            for name in names.iter().filter(|name| name.step() == step) {
                inputs.add_own(scope, name, &ledger).await?;
            }
        }
        Ok(inputs)
    }

    async fn add_files(
        &mut self,
        scope: Scope<'_>,
        name: DatasetName,
        located: &Located,
    ) -> Result<String> {
        let spec = &located.spec;
        refuse_view(scope, &name)?;
        let mut seen = match self.since.seen.get(&spec.name) {
            _ if !spec.is_incremental => None,
            Some(path) => Some(Seen::load(scope.storage, path).await?),
            None => Some(Seen::default()),
        };
        seen.iter_mut().for_each(|seen| seen.is_appended = scope.is_appended);
        let (reader, listing, version) =
            Reader::open(located, seen.as_mut(), scope.context).await?;
        self.seen.extend(seen.map(|seen| (spec.name.clone(), seen)));
        let table = self.hold(DatasetTable::of_files(reader, listing, self.tables.len())?);
        self.named.push((name, table));
        Ok(version)
    }

    async fn add_foreign_table(
        &mut self,
        scope: Scope<'_>,
        name: DatasetName,
        located: &Located,
        format: Format,
    ) -> Result<String> {
        let (spec, (storage, folder)) = (&located.spec, located.open(scope.context)?);
        let log = table::open(format, &storage, &folder, scope.context)?;
        let named = |own: Failure| own.reason.because(format!("files `{}`: {own}", spec.name));
        let read = self.since.versions.get(&spec.name).filter(|_| spec.is_incremental);
        if let Some((version, files)) = read {
            let is_there = log.commits().await?.iter().any(|commit| commit.version == *version);
            if !is_there || log.snapshot(*version).await?.digest() != *files {
                return Err(named(Reason::InputUnreadable.because(format!(
                    "{} no longer has the version {version} that the step last read: it was \
                     cleaned, or this is another table. Move the step's folder away to read it whole",
                    log.url()
                ))));
            }
        }
        let since = scope.view.since.or(read.map(|own| Moment::Version(own.0))).or(spec.view.since);
        let view = View { as_of: scope.view.as_of.or(spec.view.as_of), since };
        let now = self.add_table(name, &log, view, spec.is_incremental).await.map_err(named)?;
        // A follower moves on even when no row changes, or its version would be cleaned away.
        let reached = spec.is_incremental.then(|| (spec.name.clone(), (now.version, now.digest())));
        let version = digest(&(now.digest(), &now.shape.columns, &reached));
        self.reached.extend(reached);
        Ok(version)
    }

    async fn add_own(
        &mut self,
        scope: Scope<'_>,
        name: &DatasetName,
        ledger: &Ledger,
    ) -> Result<()> {
        let (storage, step) = (scope.storage, name.step());
        if ledger.state.tables.values().any(|table| table.format != Format::Parquet) {
            let kept = find_table(ledger, storage, name)?;
            let log = table::open(kept.format, storage, &kept.folder, scope.context)?;
            let version = self.add_table(name.clone(), &log, scope.view, false).await?.version;
            // Compaction makes a new version of the same rows.
            let foreign = Some(version).filter(|&own| Some(own) != kept.version);
            self.versions.insert(name.to_string(), digest(&(kept.changed, foreign)));
            return Ok(());
        }
        let published = ledger.state.published.as_ref().filter(|_| !ledger.is_swapping());
        let version = published.ok_or_else(|| unpublished(storage, step))?;
        refuse_view(scope, name)?;
        self.versions.insert(step.into(), version.id.clone());
        let all = version.units.iter().map(|unit| (name_of(&unit.folder, &unit.dataset), unit));
        let units: Vec<_> =
            all.clone().filter(|(own, _)| own == name).map(|(_, unit)| unit).collect();
        if units.is_empty() {
            return Err(unknown(name, all.map(|(own, _)| own)));
        }
        let table = self.hold(DatasetTable::open(storage, &units, &scope.context.meter).await?);
        self.named.push((name.clone(), table));
        Ok(())
    }

    /// With `is_changes` and no `view.since`, every row is an insert. It gives the later version.
    async fn add_table(
        &mut self,
        name: DatasetName,
        log: &Arc<dyn Log>,
        view: View,
        is_changes: bool,
    ) -> Result<Snapshot> {
        let now = log.snapshot(log.version_at(view.as_of).await?).await?;
        self.layouts.push(now.digest());
        let then = match view.since {
            Some(since) => log.snapshot(log.version_at(Some(since)).await?).await?,
            None if is_changes => Snapshot { parts: Vec::new(), ..now.clone() },
            None => {
                let table =
                    self.hold(DatasetTable::of_snapshot(now.clone(), self.tables.len()).await?);
                self.named.push((name, table));
                return Ok(now);
            }
        };
        if then.version > now.version {
            let (then, now) = (then.version, now.version);
            let message =
                format!("`since` is version {then}, which is after the version {now} that is read");
            return Err(Reason::InvalidSpec.because(message));
        }
        let before = then.without(&now).with_columns_of(&now).map_err(|what| {
            let (url, then, now) = (log.url(), then.version, now.version);
            Reason::SchemaChanged.because(format!(
                "{url}: between versions {then} and {now}, {what}. Read the table whole"
            ))
        })?;
        let before = self.hold(DatasetTable::of_snapshot(before, self.tables.len()).await?);
        let after =
            self.hold(DatasetTable::of_snapshot(now.without(&then), self.tables.len()).await?);
        self.named.push((name, changes::between(before, after).map_err(failure)?));
        Ok(now)
    }

    fn hold(&mut self, table: DatasetTable) -> Arc<dyn TableProvider> {
        let table = Arc::new(table);
        self.tables.push(table.clone());
        table
    }

    /// Equal only if a `Share` of each input has the same rows.
    pub(crate) fn layout(&self) -> String {
        digest(&(&self.versions, &self.layouts))
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &Arc<DatasetTable>> {
        self.tables.iter()
    }

    pub(super) fn named(&self) -> &[(DatasetName, Arc<dyn TableProvider>)] {
        &self.named
    }

    pub(super) fn widest_rows(&self) -> u64 {
        self.tables.iter().map(|table| table.row_bytes()).max().unwrap_or(1)
    }

    pub(super) fn widths(&self) -> Widths {
        let mut widths = Widths::default();
        self.tables.iter().for_each(|table| widths.add(&table.columns));
        widths
    }

    pub(crate) fn rows(&self, name: &DatasetName) -> u64 {
        let table = self.named.iter().find(|(own, _)| own == name);
        table.and_then(|(_, own)| own.downcast_ref::<DatasetTable>()).map_or(0, DatasetTable::rows)
    }
}

/// One of a step's Delta or Hudi tables.
pub(crate) fn find_table<'a>(
    ledger: &'a Ledger,
    storage: &Storage,
    name: &DatasetName,
) -> Result<&'a Kept> {
    let born = ledger
        .state
        .tables
        .values()
        .filter(|own| own.version.is_some() && own.format != Format::Parquet);
    let all = born.map(|table| (name_of(&table.folder, &table.dataset), table));
    match all.clone().find(|(own, _)| own == name) {
        Some((_, table)) => Ok(table),
        None if all.clone().next().is_none() => Err(unpublished(storage, name.step())),
        None => Err(unknown(name, all.map(|(own, _)| own))),
    }
}

pub(crate) fn name_of(folder: &str, dataset: &str) -> DatasetName {
    match folder.split_once('/') {
        Some((first, _)) => DatasetName { first: first.into(), table: Some(dataset.into()) },
        None => folder.into(),
    }
}

fn refuse_view(scope: Scope<'_>, name: &DatasetName) -> Result<()> {
    if scope.view == View::default() {
        return Ok(());
    }
    Err(Reason::InvalidSpec.because(format!(
        "`{name}` is no Delta or Hudi table, so it has no versions. Leave out --as-of and --since"
    )))
}

fn unpublished(storage: &Storage, step: &str) -> Failure {
    let url = storage.url(step);
    Reason::NotPublished.because(format!("{url} is not published. Run step `{step}` first"))
}

fn unknown(name: &DatasetName, known: impl Iterator<Item = DatasetName>) -> Failure {
    let known: BTreeSet<_> = known.map(|own| own.to_string()).collect();
    let hint = did_you_mean(&name.to_string(), known.iter().map(String::as_str));
    let quotes = match hint.contains(char::is_uppercase) {
        true => " In SQL, a name with capitals needs double quotes",
        false => "",
    };
    Reason::QueryFailed.because(format!("there is no dataset `{name}`; {hint}{quotes}"))
}
