//! Decides, before any row is read, how a dataset is to take a run's rows.

use std::collections::BTreeMap;

use arrow_schema::{Fields, Schema};
use lakelift_crds::report::Reason;
use lakelift_crds::spec::{Format, Mode};
use lakelift_crds::task::{Output, Task};

use super::Apply;
use crate::Result;
use crate::engine::column;
use crate::ledger::{Intent, Ledger, Position, Shape, State, changes_folder};
use crate::output::check_columns;
use crate::table::Snapshot;
use crate::table::schema::{self, Evolved};

/// For each of a step's datasets that lives on, how much of its sources it holds.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Bases(BTreeMap<String, Position>);

impl Bases {
    pub(crate) fn of(state: &State, task: &Task) -> Self {
        if !task.builds_on_itself() {
            return Self::default();
        }
        let born = state.tables.iter().filter(|(_, table)| table.version.is_some());
        let mut all: BTreeMap<_, _> = born.map(|(at, own)| (at.clone(), own.position())).collect();
        // A plain dataset that was replaced so far can be added to as well.
        for unit in state.published_units() {
            all.entry(unit.folder.clone()).or_default();
        }
        Self(all)
    }

    pub(crate) fn get(&self, folder: &str) -> Option<&Position> {
        self.0.get(folder)
    }
}

/// One of a verb's datasets.
pub(crate) struct Dataset {
    pub(crate) name: String,
    pub(crate) folder: String,
    pub(crate) set_aside: bool,
    pub(crate) mode: Mode,
    pub(crate) key: Vec<String>,
    pub(crate) partition_by: Vec<String>,
    /// Whether a merge has nothing to do: the dataset is new, and no key comes twice.
    pub(crate) is_first_load: bool,
}

impl Dataset {
    /// Where the verb is to write. Hudi's files have columns that only the driver can fill.
    pub(crate) fn written_to(&self, output: &Output) -> String {
        match output.format == Format::Hudi || self.taken_by() == Mode::Merge {
            true => changes_folder(&self.folder),
            false => self.folder.clone(),
        }
    }

    fn taken_by(&self) -> Mode {
        if self.mode == Mode::Merge && self.is_first_load { Mode::Append } else { self.mode }
    }
}

impl Apply<'_> {
    /// None for plain files that are simply swapped. It refuses now what it can foresee.
    pub(crate) async fn intent(
        &self,
        ledger: &Ledger,
        dataset: Dataset,
        columns: &Schema,
        position: Position,
    ) -> Result<Option<Intent>> {
        let output = self.output();
        let is_plain = output.format == Format::Parquet;
        let is_swapped =
            is_plain && dataset.mode == Mode::Replace && position == Position::default();
        if is_swapped || output.format == Format::SequenceFile {
            return Ok(None);
        }
        let fields = schema::for_format(output.format, schema::held(columns.fields())?);
        let (written_to, mode) = (dataset.written_to(output), dataset.taken_by());
        let Dataset { name, folder, set_aside, key, partition_by, .. } = dataset;
        let named = |failure: lakelift_crds::report::Failure| {
            failure.reason.because(format!("{}: {failure}", self.storage.url(&folder)))
        };
        let shape = self.shape(fields, key, partition_by, mode).map_err(named)?;
        if !is_plain {
            self.log(&folder)?.style(&shape, 0, ledger.names()).map_err(named)?;
        }
        let intent = Intent { dataset: name, folder, written_to, set_aside, mode, shape, position };
        if mode != Mode::Replace
            && let Some(base) = self.base(ledger, &intent.folder).await?
        {
            self.fit(&intent, &base)?;
        }
        Ok(Some(intent))
    }

    fn shape(
        &self,
        fields: Fields,
        key: Vec<String>,
        partition_by: Vec<String>,
        mode: Mode,
    ) -> Result<Shape> {
        let (output, columns) = (self.output(), schema::to_text(&fields)?);
        let schema = Schema::new(fields);
        for name in &partition_by {
            column(&schema, name, "output.partitionBy")?;
        }
        check_columns(&schema, &partition_by)?;
        for name in &key {
            if schema.field(column(&schema, name, "key")?).data_type().is_nested() {
                let message = format!("key: column `{name}` is a list or a record. Choose another");
                return Err(Reason::QueryFailed.because(message));
            }
        }
        if mode == Mode::Merge {
            super::merge::check(output, &schema)?;
        }
        Ok(Shape { columns, partition_by, key, table_type: output.table_type })
    }

    /// The columns that a dataset has once it has taken the rows, if it can take them.
    pub(super) fn fit(&self, intent: &Intent, base: &Snapshot) -> Result<Evolved> {
        let (old, new, url) = (&base.shape, &intent.shape, base.place.url());
        let (is_hudi, is_replaced) =
            (self.output().format == Format::Hudi, intent.mode == Mode::Replace);
        let list = |names: &[String]| format!("[{}]", names.join(", "));
        for (field, was, is, is_fixed) in [
            (
                "output.partitionBy",
                list(&old.partition_by),
                list(&new.partition_by),
                is_hudi || !is_replaced,
            ),
            ("the key", list(&old.key), list(&new.key), is_hudi),
            (
                "output.tableType",
                format!("{:?}", old.table_type),
                format!("{:?}", new.table_type),
                is_hudi,
            ),
        ] {
            let what = format!("{field} was {was} and is now {is}");
            match (is_fixed && was != is, is_hudi) {
                (false, _) => {}
                (true, false) => return Err(schema::changed(&url, &what)),
                (true, true) => {
                    return Err(Reason::SchemaChanged.because(format!(
                        "{url}: {what}, and a Hudi table keeps that for good. Nothing was changed. \
                         Keep it as it was, or give the step another name"
                    )));
                }
            }
        }
        let fields = schema::from_text(&new.columns)?;
        if is_replaced {
            return Ok(Evolved { fields, is_widened: false });
        }
        schema::evolve(&base.fields, &fields).map_err(|what| schema::changed(&url, &what))
    }
}
