//! Guesses from a row group's first rows which columns a dictionary will not help.

use std::collections::HashSet;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;

/// Fewer rows than this say too little, and are cheap to encode either way.
const LEAST_ROWS: usize = 1000;
const MOST_ROWS: usize = 4096;

/// The values of each of the Parquet columns that a column becomes.
pub(super) fn leaves(column: &ArrayRef) -> Vec<ArrayRef> {
    match column.data_type() {
        DataType::List(_) => leaves(column.as_list::<i32>().values()),
        DataType::Struct(_) => column.as_struct().columns().iter().flat_map(leaves).collect(),
        DataType::Map(..) => column.as_map().entries().columns().iter().flat_map(leaves).collect(),
        _ => vec![column.clone()],
    }
}

/// Whether values are so varied that the dictionary would overflow after costing a hash of each.
///
/// A value that repeats only next to itself, as a sorted key does, counts once: compression deals
/// with those. Of 4,096 draws from 40,000 values, 95 in 100 differ.
pub(super) fn is_varied(column: &ArrayRef) -> bool {
    let rows = (0..column.len()).filter(|&row| column.is_valid(row)).take(MOST_ROWS);
    let data = column.to_data();
    let mut values: Vec<&[u8]> = match (column.data_type(), column.data_type().primitive_width()) {
        (DataType::Utf8, _) => {
            rows.map(|row| column.as_string::<i32>().value(row).as_bytes()).collect()
        }
        (DataType::Binary, _) => rows.map(|row| column.as_binary::<i32>().value(row)).collect(),
        (_, Some(width)) => {
            rows.map(|row| &data.buffers()[0][(data.offset() + row) * width..][..width]).collect()
        }
        _ => return false,
    };
    let sampled = values.len();
    values.dedup();
    let distinct = values.iter().collect::<HashSet<_>>().len();
    sampled >= LEAST_ROWS && values.len() * 10 > sampled && distinct * 100 > values.len() * 95
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{Int64Array, StringArray};

    use super::*;

    fn numbers(value: impl FnMut(i64) -> i64) -> ArrayRef {
        Arc::new(Int64Array::from_iter_values((0..8192).map(value)))
    }

    #[test]
    fn keys_and_free_text_get_no_dictionary_but_codes_do() {
        let mut random = fastrand::Rng::with_seed(1);
        assert!(is_varied(&numbers(|row| row / 4)));
        assert!(is_varied(&numbers(|_| random.i64(0..200_000))));
        assert!(!is_varied(&numbers(|_| random.i64(0..10_000))));
        assert!(!is_varied(&numbers(|row| row / 2000)));
        let notes = StringArray::from_iter_values((0..8192).map(|row| format!("note {row}")));
        assert!(is_varied(&(Arc::new(notes) as ArrayRef)));
    }
}
