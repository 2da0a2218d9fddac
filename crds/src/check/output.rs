//! Checks a step's `output`.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{connection, positive, size_within};
use crate::quantity::{self, GIB, KIB, MIB};
use crate::spec::{self, Format, Mode};
use crate::task::{Order, Output, Work};
use crate::{Problems, sql};

const DEFAULT_FILE_SIZE: u64 = 512 * MIB;
const FILE_SIZES: RangeInclusive<u64> = 64 * KIB..=64 * GIB;
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
const COMPACT_AFTER: u64 = 5;

/// `step` is the step's own path.
pub(super) fn check(
    output: &Option<spec::Output>,
    work: Option<&Work>,
    step: &str,
    problems: &mut Problems,
) -> Output {
    let (output, path) = (output.clone().unwrap_or_default(), format!("{step}.output"));
    let field = |name: &str| format!("{path}.{name}");
    for (name, columns) in [
        ("partitionBy", &output.partition_by),
        ("key", &output.key),
        ("latestBy", &output.latest_by),
    ] {
        if columns.iter().collect::<BTreeSet<_>>().len() < columns.len() {
            problems.add(field(name), "name each column once");
        }
    }
    check_fit(&output, work, step, problems);
    if let Some(condition) = &output.delete_when {
        problems.note(&field("deleteWhen"), sql::check_condition(condition));
    }
    let size = output.target_file_size.as_ref().map(|size| size_within(size, FILE_SIZES));
    let size = size.and_then(|size| problems.note(&field("targetFileSize"), size));
    let mut window = |name: &str, given: &Option<String>| {
        let given = given.as_deref().map(quantity::window);
        given.and_then(|time| problems.note(&field(name), time)).unwrap_or(WEEK)
    };
    let remember_deletes = window("rememberDeletes", &output.remember_deletes);
    let retention = window("retention", &output.retention);
    let compact_after = positive(output.compact_after, &field("compactAfter"), problems);
    Output {
        format: output.format.unwrap_or_default(),
        thrift: connection::thrift(&output.thrift, &path, problems),
        table_type: output.table_type.unwrap_or_default(),
        mode: output.mode,
        key: output.key,
        latest_by: output.latest_by,
        delete_when: output.delete_when,
        remember_deletes,
        retention,
        compact_after: compact_after.unwrap_or(COMPACT_AFTER) as usize,
        target_file_size: size.unwrap_or(DEFAULT_FILE_SIZE),
        compression: output.compression.unwrap_or_default(),
        sort_by: output.sort_by.iter().map(|text| Order::from(text.as_str())).collect(),
        partition_by: output.partition_by,
    }
}

/// Whether the fields go with each other, and with the verb.
fn check_fit(output: &spec::Output, work: Option<&Work>, step: &str, problems: &mut Problems) {
    let dump = if let Some(Work::Dump(dump)) = work { Some(dump) } else { None };
    let format = output.format.unwrap_or_default();
    let (is_table, is_hudi) = (format.is_table(), format == Format::Hudi);
    let is_sequence = format == Format::SequenceFile;
    let has_cursor = dump.is_some_and(|dump| dump.tables.iter().any(|own| own.cursor.is_some()));
    let merges = output.mode == Some(Mode::Merge);
    let has_key = merges || is_hudi || has_cursor || is_sequence;
    let remembers = !output.latest_by.is_empty() && output.delete_when.is_some();
    let tables = "`format: delta` or `format: hudi`";
    for (name, is_given, applies, needs) in [
        ("tableType", output.table_type.is_some(), is_hudi, "`format: hudi`"),
        ("thrift", output.thrift.is_some(), is_sequence, "`format: sequenceFile`"),
        ("retention", output.retention.is_some(), is_table, tables),
        ("compactAfter", output.compact_after.is_some(), is_table, tables),
        ("key", !output.key.is_empty(), has_key, "`mode: merge`"),
        ("latestBy", !output.latest_by.is_empty(), merges, "`mode: merge`"),
        ("deleteWhen", output.delete_when.is_some(), merges, "`mode: merge`"),
        (
            "rememberDeletes",
            output.remember_deletes.is_some(),
            remembers,
            "latestBy and deleteWhen",
        ),
    ] {
        if is_given && !applies {
            problems.add(format!("{step}.output.{name}"), format!("it applies only with {needs}"));
        }
    }
    if is_sequence && dump.is_some() {
        let message = "a dump writes no SequenceFiles; add a sql step after it";
        return problems.add(format!("{step}.output.format"), message);
    }
    if is_sequence {
        return check_sequence(output, step, problems);
    }
    if merges && !is_table {
        let message = format!("plain Parquet has no commits, so it takes no merge; set {tables}");
        problems.add(format!("{step}.output.mode"), message);
    }
    if merges && output.key.is_empty() && matches!(work, Some(Work::Derive(_))) {
        let message = "a merge needs the columns that name a row, as `key: [id]`";
        problems.add(format!("{step}.output.key"), message);
    }
    if dump.is_some() && !(output.partition_by.is_empty() && output.sort_by.is_empty()) {
        let message = "a dump takes no partitionBy or sortBy; add a sql step after it";
        problems.add(format!("{step}.output"), message);
    }
}

fn check_sequence(output: &spec::Output, step: &str, problems: &mut Problems) {
    let is_added_to = output.mode.is_some_and(|mode| mode != Mode::Replace);
    for (name, is_wrong, message) in [
        (
            "thrift",
            output.thrift.is_none(),
            "name the struct, as `{file: order.thrift, struct: Order}`",
        ),
        ("key", output.key.len() != 1, "name the one column that is each record's key, as `[id]`"),
        ("mode", is_added_to, "SequenceFiles are replaced as a whole; leave this out"),
    ] {
        if is_wrong {
            problems.add(format!("{step}.output.{name}"), message);
        }
    }
}

/// Without what only says how a table is looked after: editing that must not append rows again.
pub(super) fn defining(output: &Option<spec::Output>) -> Option<spec::Output> {
    let mut output = output.clone()?;
    if output.mode.is_some_and(|mode| mode != Mode::Replace) {
        (output.target_file_size, output.compression) = (None, None);
    }
    Some(spec::Output { retention: None, compact_after: None, remember_deletes: None, ..output })
}
