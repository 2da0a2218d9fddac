//! When a Migration runs.

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

/// Runs a Migration again and again. Runs never overlap, and any number of missed slots make one run.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Schedule {
    /// Minute, hour, day, month and weekday, as in `0 2 * * *`, or a word such as `@daily`. Of six
    /// fields, the first is the second.
    #[schemars(length(min = 1, max = 256))]
    #[x_kube(validation = Rule::new(r"self.matches('^ *(@[a-zA-Z]+|[^ =]+( +[^ ]+){4,5}) *$')")
        .message("write five fields, as in '0 2 * * *', and the zone in timeZone"))]
    pub cron: String,

    /// A zone of the IANA database, as `Asia/Seoul`. Default: `UTC`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub time_zone: Option<String>,

    /// Makes the first run at once, not at the first slot. Default: false.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub immediate: Option<bool>,

    /// A slot that cannot start within this time, as `2h`, is skipped. At least 10s. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = super::duration_rule())]
    pub starting_deadline: Option<String>,
}
