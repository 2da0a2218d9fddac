//! Seeded columns are read back, and their statistics checked, by the library.

use std::sync::Arc;

use arrow_array::{BinaryArray, Decimal64Array, Int16Array, Int64Array, StringArray};
use arrow_schema::{Field, Schema};
use bytes::Bytes;
use parquet::arrow::ArrowSchemaConverter;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::writer::SerializedFileWriter;

use super::*;

/// Numbers with runs, NULLs and a spread that the seed chooses.
fn draws(random: &mut fastrand::Rng) -> Vec<Option<i64>> {
    let rows = *random.choice(&[1, 7, 9, 505, 21_000, 45_000]).unwrap();
    let spread = 1i64 << *random.choice(&[0, 1, 5, 9, 14, 62]).unwrap();
    let (nulls, runs) = (
        *random.choice(&[0.0, 0.001, 0.5, 1.0]).unwrap(),
        *random.choice(&[0.0, 0.0, 0.9]).unwrap(),
    );
    let mut last = None;
    let mut draw = |row| {
        if row == 0 || random.f64() >= runs {
            last = (random.f64() >= nulls).then(|| random.i64(..) % spread);
        }
        last
    };
    (0..rows).map(&mut draw).collect()
}

fn column(kind: u64, draws: &[Option<i64>]) -> ArrayRef {
    let text = |n: i64| {
        format!(
            "{}{n}",
            ["", "한\u{10ffff}", "\0"][n.unsigned_abs() as usize % 3]
                .repeat(n.unsigned_abs() as usize % 17)
        )
    };
    let each = draws.iter().copied();
    match kind {
        0 => Arc::new(Int64Array::from_iter(each)),
        1 => Arc::new(Int16Array::from_iter(each.map(|n| Some(n? as i16)))),
        2 => Arc::new(
            Decimal64Array::from_iter(each.map(|n| Some(n? % 1_000_000_000)))
                .with_precision_and_scale(9, 2)
                .unwrap(),
        ),
        3 => Arc::new(StringArray::from_iter(each.map(|n| n.map(text)))),
        _ => Arc::new(BinaryArray::from_iter(
            each.map(|n| Some(vec![n? as u8; n?.unsigned_abs() as usize % 90])),
        )),
    }
}

fn written(schema: &Schema, array: &ArrayRef, batch: usize, with_dictionary: bool) -> Bytes {
    let parquet = ArrowSchemaConverter::new().convert(schema).unwrap();
    let mut writer =
        FlatWriter::new(parquet.column(0), array.data_type(), Compression::SNAPPY, with_dictionary)
            .unwrap();
    for start in (0..array.len()).step_by(batch) {
        writer.write(&array.slice(start, batch.min(array.len() - start))).unwrap();
    }
    let mut file =
        SerializedFileWriter::new(Vec::new(), parquet.root_schema_ptr(), Default::default())
            .unwrap();
    let mut group = file.next_row_group().unwrap();
    writer.close().unwrap().append_to(&mut group).unwrap();
    group.close().unwrap();
    file.into_inner().unwrap().into()
}

/// Values in a form that sorts as Parquet sorts them.
fn sortable(array: &ArrayRef) -> Vec<Option<Vec<u8>>> {
    if let Ok(bytes) = arrow_cast::cast(array, &DataType::Binary)
        && !array.data_type().is_numeric()
    {
        return bytes.as_binary::<i32>().iter().map(|value| value.map(Vec::from)).collect();
    }
    let wide = arrow_cast::cast(array, &DataType::Decimal128(38, 2)).unwrap();
    let values = wide.as_primitive::<arrow_array::types::Decimal128Type>().iter();
    values.map(|value| Some((value? ^ i128::MIN).to_be_bytes().into())).collect()
}

fn assert_bounded(
    values: &[Option<Vec<u8>>],
    least: &Option<Vec<u8>>,
    greatest: &Option<Vec<u8>>,
    seed: u64,
) {
    let ends = (values.iter().flatten().min(), values.iter().flatten().max());
    assert!(least.as_ref() <= ends.0 && greatest.as_ref() >= ends.1, "seed {seed}");
    for (bound, end) in [(least, ends.0), (greatest, ends.1)] {
        assert!(bound.as_ref() == end || end.is_some_and(|end| end.len() > 64), "seed {seed}");
    }
}

#[test]
fn seeded_columns_read_back_with_true_bounds_for_the_chunk_and_each_page() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let array = column(seed % 5, &draws(&mut random));
        let schema = Arc::new(Schema::new(vec![Field::new("c", array.data_type().clone(), true)]));
        let file = written(
            &schema,
            &array,
            *random.choice(&[50, 8192, 50_000]).unwrap(),
            random.u8(..4) > 0,
        );

        let options = ArrowReaderOptions::new()
            .with_schema(schema.clone())
            .with_page_index_policy(PageIndexPolicy::Required);
        let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(file, options).unwrap();
        let metadata = reader.metadata().clone();
        let read = reader.with_batch_size(array.len()).build().unwrap().next().unwrap().unwrap();
        assert!(read.column(0) == &array, "seed {seed}");

        let values = sortable(&array);
        let statistics =
            StatisticsConverter::try_new("c", &schema, metadata.file_metadata().schema_descr())
                .unwrap();
        let (least, greatest) = (
            statistics.row_group_mins(metadata.row_groups()),
            statistics.row_group_maxes(metadata.row_groups()),
        );
        assert_bounded(
            &values,
            &sortable(&least.unwrap())[0],
            &sortable(&greatest.unwrap())[0],
            seed,
        );
        assert_eq!(
            statistics.row_group_null_counts(metadata.row_groups()).unwrap().value(0),
            array.null_count() as u64
        );

        let (index, offsets) = (metadata.column_index().unwrap(), metadata.offset_index().unwrap());
        let least = sortable(&statistics.data_page_mins(index, offsets, &[0]).unwrap());
        let greatest = sortable(&statistics.data_page_maxes(index, offsets, &[0]).unwrap());
        let starts: Vec<_> = offsets[0][0]
            .page_locations()
            .iter()
            .map(|page| page.first_row_index as usize)
            .chain([values.len()])
            .collect();
        for (page, rows) in starts.windows(2).enumerate() {
            assert_bounded(&values[rows[0]..rows[1]], &least[page], &greatest[page], seed);
        }
    }
}

#[test]
fn a_dictionary_that_outgrows_16_bits_and_then_its_page_loses_nothing() {
    let array: ArrayRef =
        Arc::new(Int64Array::from_iter_values((0..150_003).map(|n| n * 7919 % 150_001)));
    let schema = Schema::new(vec![Field::new("c", DataType::Int64, true)]);
    let reader =
        ParquetRecordBatchReaderBuilder::try_new(written(&schema, &array, 8191, true)).unwrap();
    let read = reader.with_batch_size(array.len()).build().unwrap().next().unwrap().unwrap();
    assert!(read.column(0) == &array);
}
