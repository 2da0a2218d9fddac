//! The `nest` verb.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Makes one record for each row of a parent, with its children's rows in lists.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Nest {
    /// A dataset: `STEP`, or `STEP.TABLE` of a dump.
    pub parent: String,

    /// The parent's key. Two rows with the same key fail the step. A row with NULL in its key is
    /// kept, with no children.
    #[schemars(length(min = 1, max = 32))]
    pub key: Vec<String>,

    /// Each adds one column to the parent's. None multiplies another's rows.
    #[schemars(length(min = 1, max = 32))]
    pub children: Vec<Child>,
}

/// A dataset whose rows go into their parent's record.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Child {
    /// A dataset. One that another `nest` step made gives deeper nesting.
    pub from: String,

    /// The name of the new column.
    #[serde(rename = "as")]
    pub name: String,

    /// The columns that hold the parent's key. They are left out of the nested records.
    /// Default: the parent's key names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key: Vec<String>,

    /// The order within each list, as `line_no` or `placed_at desc`. NULL comes last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub order_by: Vec<String>,

    /// The most rows in one list. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_per_key: Option<i64>,

    /// Makes a single record, or NULL, in place of a list. Rows after the first overflow.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub one: Option<bool>,

    /// For rows beyond the limit: `keep` them in `<step>_leftover/<as>/`, `drop` them, or `fail`.
    /// Default: `keep`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overflow: Option<Leftover>,

    /// For rows with no parent: `keep` them in `<step>_leftover/<as>/`, `drop` them, or `fail`.
    /// Default: `keep`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub orphans: Option<Leftover>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Leftover {
    #[default]
    Keep,
    Drop,
    Fail,
}
