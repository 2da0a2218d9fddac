//! What becomes of a value that its column cannot hold.

use std::collections::BTreeMap;

use arrow_cast::display::{ArrayFormatter, FormatOptions};
use lakelift_crds::report::Reason;
use lakelift_crds::spec::OnUnrepresentable;

use crate::source::Table;
use crate::values::{Batch, Fault, Unfit};
use crate::{Result, internal};

/// Fails at the batch's first such value, or counts them all by column.
pub(super) fn apply(
    policy: OnUnrepresentable,
    table: &Table,
    batch: &mut Batch,
    nulled: &mut BTreeMap<String, u64>,
) -> Result<()> {
    batch.faults.sort_by_key(|fault| fault.row);
    for Fault { row, column, unfit } in &batch.faults {
        let column =
            table.columns.get(*column).ok_or_else(|| internal("the witness is malformed"))?;
        let name = &column.source.name;
        match (unfit, policy) {
            (Unfit::Value(_), OnUnrepresentable::SetNull) => {
                *nulled.entry(name.clone()).or_default() += 1
            }
            (Unfit::Value(value), OnUnrepresentable::Fail) => {
                let keeps_it =
                    if value.contains("UTF-8") || value == "a blob" { "binary" } else { "string" };
                return Err(Reason::Unrepresentable.because(format!(
                    "column `{name}`, {}: {value} does not fit {}. Keep it with \
                     `columnTypes: {{{name}: {keeps_it}}}`, or set onUnrepresentable: setNull",
                    name_row(table, batch, *row),
                    column.column_type,
                )));
            }
            (Unfit::Malformed, _) => {
                let place = name_row(table, batch, *row);
                return Err(internal(format!(
                    "column `{name}`, {place}: the value cannot be decoded"
                )));
            }
        }
    }
    Ok(())
}

/// Names a row by its key, or by its first columns if the table has none.
fn name_row(table: &Table, batch: &Batch, row: usize) -> String {
    const SHOWN: usize = 80;
    let first =
        (0..table.columns.len()).filter(|&index| batch.columns[index].is_valid(row)).take(3);
    let (word, columns) = match table.key.is_empty() {
        true => ("the row with", first.collect()),
        false => ("key", table.key.clone()),
    };
    let pair = |&index: &usize| {
        let options = FormatOptions::new().with_null("NULL").with_display_error(true);
        let formatter = ArrayFormatter::try_new(&batch.columns[index], &options);
        let value = formatter.map(|formatter| formatter.value(row).to_string()).unwrap_or_default();
        format!(
            "{}={}",
            table.columns[index].source.name,
            &value[..value.floor_char_boundary(SHOWN)]
        )
    };
    match columns.iter().map(pair).collect::<Vec<_>>() {
        pairs if pairs.is_empty() => "a row with no key".into(),
        pairs => format!("{word} {}", pairs.join(", ")),
    }
}
