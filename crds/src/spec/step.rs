//! A step and its resources.

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::{Dump, Load, Nest, Output};
use crate::quantity::Quantity;
use crate::sql::{DatasetName, Sql};

/// One piece of work and the datasets that it publishes.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("[has(self.dump), has(self.sql), has(self.nest), has(self.load)].exists_one(given, given)")
    .message("a step needs one of dump, sql, nest and load"))]
pub struct Step {
    /// The step's name and folder: lower-case letters, digits, `_` and `-`, starting with a letter.
    #[schemars(length(max = 63), pattern(r"^[a-z][a-z0-9_-]*$"))]
    pub name: String,

    /// Copies tables from a database, each to `<storage>/<step>/<table>/`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dump: Option<Dump>,

    /// One SELECT over datasets: `STEP`, `STEP.TABLE` of a dump, or an entry of `files`. Its
    /// result is published at `<storage>/<step>/`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65536))]
    pub sql: Option<String>,

    /// Makes nested records from a parent and its children, at `<storage>/<step>/`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nest: Option<Nest>,

    /// Writes a dataset into Cassandra or ScyllaDB.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<Load>,

    /// How the files are written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<Output>,

    /// Overrides `spec.executors` for this step, field by field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executors: Option<Executors>,
}

impl Step {
    pub(crate) fn connection(&self) -> Option<&str> {
        let dumped = self.dump.as_ref().map(|dump| dump.connection.as_str());
        dumped.or(self.load.as_ref().map(|load| load.connection.as_str()))
    }

    /// The datasets that it names. SQL that does not parse names none.
    pub(crate) fn reads(&self) -> Vec<DatasetName> {
        let in_sql = self.sql.iter().flat_map(|sql| sql.parse::<Sql>()).flat_map(|sql| sql.reads);
        let in_nest = self
            .nest
            .iter()
            .flat_map(|nest| nest.children.iter().map(|child| &child.from).chain([&nest.parent]));
        let named = in_nest.chain(self.load.iter().map(|load| &load.from));
        in_sql.chain(named.map(|name| name.as_str().into())).collect()
    }
}

/// The number and size of the pods that do a step's work. Changing them repeats no finished step.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Executors {
    /// How many executor pods share the work. Default: 0, so that the driver does it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub instances: Option<i64>,

    /// Executors are added up to this number while work is waiting. Default: `instances`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub max_instances: Option<i64>,

    /// Each pod's CPU request and limit, as `4` or `500m`. Default: 1 in a cluster, and every core
    /// outside one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cores: Option<Quantity>,

    /// Each pod's memory request and limit, and all that the process uses. At least 128Mi.
    /// Default: 1Gi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = super::bytes_rule())]
    pub memory: Option<Quantity>,

    /// A pod that is killed for memory comes back with twice as much, up to this. Default: `memory`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = super::bytes_rule())]
    pub max_memory: Option<Quantity>,
}
