//! A file's statistics for the log, by which readers skip it.

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, TimestampMicrosecondType};
use arrow_array::{Array, ArrayRef};
use arrow_cast::display::array_value_to_string;
use arrow_ord::sort::sort_to_indices;
use arrow_schema::{DataType, SortOptions};
use jiff::Timestamp;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use serde_json::Value;

/// Delta's own default.
const FIRST_COLUMNS: usize = 32;
/// In seconds, the years 1600 to 9999: every reader's calendar agrees on these.
const PLAIN_TIMES: std::ops::Range<i64> = -11_676_096_000..253_402_200_000;

/// Made by hand, because a decimal must stay a number of all its digits.
pub(super) fn of(footer: &ArrowReaderMetadata, key: &[String]) -> String {
    let (groups, mut lists) = (footer.metadata().row_groups(), [const { Vec::new() }; 3]);
    for (place, field) in footer.schema().fields().iter().enumerate() {
        let column =
            StatisticsConverter::try_new(field.name(), footer.schema(), footer.parquet_schema());
        let is_wanted = place < FIRST_COLUMNS || key.contains(field.name());
        let Some(column) = column.ok().filter(|_| is_wanted && !field.data_type().is_nested())
        else {
            continue;
        };
        let nulls = column.with_missing_null_counts_as_zero(false);
        let Some(counts) =
            nulls.row_group_null_counts(groups).ok().filter(|own| own.null_count() == 0)
        else {
            continue;
        };
        // A row group may lack bounds only if it has no value.
        let valued = groups.iter().zip(counts.values());
        let empty = valued.filter(|(group, nulls)| group.num_rows() as u64 == **nulls).count();
        let bound = |bounds: Option<ArrayRef>, is_greatest| {
            spelt(&bounds.filter(|own| own.null_count() <= empty)?, is_greatest)
        };
        let least = bound(nulls.row_group_mins(groups).ok(), false);
        let (least, greatest) = least.zip(bound(nulls.row_group_maxes(groups).ok(), true)).unzip();
        let count = counts.values().iter().sum::<u64>().to_string();
        for (list, value) in lists.iter_mut().zip([least, greatest, Some(count)]) {
            list.extend(value.map(|value| format!("{}:{value}", Value::from(&**field.name()))));
        }
    }
    let ([least, greatest, nulls], rows) =
        (lists.map(|list| list.join(",")), footer.metadata().file_metadata().num_rows());
    format!(
        r#"{{"numRecords":{rows},"minValues":{{{least}}},"maxValues":{{{greatest}}},"nullCount":{{{nulls}}}}}"#
    )
}

/// The least or the greatest of some bounds, in JSON. Floats have none, because of NaN.
fn spelt(bounds: &ArrayRef, is_greatest: bool) -> Option<String> {
    let options = SortOptions { descending: is_greatest, nulls_first: false };
    let row = *sort_to_indices(bounds, Some(options), Some(1)).ok()?.values().first()? as usize;
    let text = || array_value_to_string(bounds, row).ok();
    let time = |milliseconds: i64, form: &str| {
        let time = Timestamp::from_millisecond(milliseconds).ok()?;
        PLAIN_TIMES.contains(&time.as_second()).then(|| format!("\"{}\"", time.strftime(form)))
    };
    match bounds.data_type() {
        _ if bounds.is_null(row) => None,
        DataType::Int16 | DataType::Int32 | DataType::Int64 | DataType::Decimal128(..) => text(),
        DataType::Utf8 => Some(Value::from(text()?).to_string()),
        DataType::Date32 => {
            time(i64::from(bounds.as_primitive::<Date32Type>().value(row)) * 86_400_000, "%F")
        }
        // The log has milliseconds.
        DataType::Timestamp(_, zone) => {
            let micros = bounds.as_primitive_opt::<TimestampMicrosecondType>()?.value(row);
            let rounded = micros.saturating_add(if is_greatest { 999 } else { 0 }).div_euclid(1000);
            time(rounded, if zone.is_some() { "%FT%T%.3fZ" } else { "%FT%T%.3f" })
        }
        _ => None,
    }
}
