//! What becomes of a value that its column cannot hold.

use std::collections::BTreeMap;

use arrow_array::ArrayRef;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::Schema;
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

fn name_row(table: &Table, batch: &Batch, row: usize) -> String {
    let word = if table.key.is_empty() { "the row with" } else { "key" };
    format!("{word} {}", show_values(&table.schema(), &batch.columns, &table.key, row))
}

/// Shows a row's key, or its first values if the table has none.
pub(super) fn show_values(
    schema: &Schema,
    columns: &[ArrayRef],
    key: &[usize],
    row: usize,
) -> String {
    const SHOWN: usize = 80;
    let first: Vec<_> = (0..schema.fields().len().min(3)).collect();
    let pair = |&index: &usize| {
        let options = FormatOptions::new().with_null("NULL").with_display_error(true);
        let formatter = ArrayFormatter::try_new(&columns[index], &options);
        let value = formatter.map(|formatter| formatter.value(row).to_string()).unwrap_or_default();
        format!("{}={}", schema.field(index).name(), &value[..value.floor_char_boundary(SHOWN)])
    };
    if key.is_empty() { &first } else { key }.iter().map(pair).collect::<Vec<_>>().join(", ")
}
