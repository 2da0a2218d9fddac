//! The one form in which changes, stored rows and deleted keys are sorted together: the table's
//! columns, and then some that say what the row is.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt8Type, UInt32Type, UInt64Type};
use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, FixedSizeBinaryArray, RecordBatch, UInt8Array,
    UInt32Array, UInt64Array,
};
use arrow_cast::display::array_value_to_string;
use arrow_row::{RowConverter, Rows, SortField};
use arrow_schema::{DataType, Field, Fields, Schema, SchemaRef, SortOptions};
use arrow_select::filter::filter_record_batch;
use datafusion::common::ScalarValue;
use datafusion::physical_expr::PhysicalExpr;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task::Output;
use twox_hash::XxHash3_128;

use crate::apply::edit::Editor;
use crate::engine::{Engine, Ordering, column, failure, ordering};
use crate::table::Part;
use crate::{Result, internal};

/// In place of a file's number.
pub(super) const NEW: u32 = u32::MAX - 1;
pub(super) const TOMBSTONES: u32 = u32::MAX;
/// In a file of deleted keys, in seconds.
pub(super) const DELETED_AT: &str = "_lakelift_deleted_at";

/// Of rows that are equally late, the first of these wins.
pub(super) const DELETE: u8 = 0;
pub(super) const UPSERT: u8 = 1;
pub(super) const TOMBSTONE: u8 = 2;
pub(super) const STORED: u8 = 3;

/// The added columns, in order.
#[derive(Clone, Copy)]
pub(super) enum Added {
    /// These three compare as their bytes do.
    Key,
    Lateness,
    Place,
    /// Of all the row's values.
    Hash,
    Kind,
    File,
    /// Its place in the file. For a deleted key, when it was deleted.
    Row,
}

/// Some columns, as bytes that compare as the columns do.
pub(super) struct Coder {
    pub(super) places: Vec<usize>,
    converter: RowConverter,
}

impl Coder {
    pub(super) fn new(fields: &Fields, places: Vec<usize>) -> Result<Self> {
        let sorted = places.iter().map(|&place| SortField::new(fields[place].data_type().clone()));
        Ok(Self { converter: RowConverter::new(sorted.collect()).map_err(internal)?, places })
    }

    /// Takes only its own columns.
    pub(super) fn code(&self, columns: &[ArrayRef]) -> Result<Rows> {
        self.converter.convert_columns(columns).map_err(internal)
    }

    pub(super) fn of(&self, rows: &RecordBatch) -> Result<BinaryArray> {
        if self.places.is_empty() {
            return Ok(BinaryArray::new_repeated([], rows.num_rows()));
        }
        let columns: Vec<_> = self.places.iter().map(|&place| rows.column(place).clone()).collect();
        self.code(&columns)?.try_into_binary().map_err(internal)
    }
}

pub(super) struct Layout {
    pub(super) url: String,
    /// The table's columns, and those that its format carries.
    pub(super) fields: Fields,
    pub(super) carried: usize,
    pub(super) schema: SchemaRef,
    pub(super) key: Coder,
    lateness: Coder,
    place: Coder,
    whole: Coder,
    sort_by: Ordering,
    deletes: Option<Arc<dyn PhysicalExpr>>,
    /// Whether deleted keys are remembered.
    pub(super) remembers: bool,
}

pub(super) fn condition(
    engine: &Engine,
    output: &Output,
    columns: &Schema,
) -> Result<Option<Arc<dyn PhysicalExpr>>> {
    let condition = output.delete_when.as_ref().map(|text| engine.condition(text, columns));
    let named = |own: Failure| own.reason.because(format!("output.deleteWhen: {own}"));
    condition.transpose().map_err(named)
}

impl Layout {
    pub(super) fn new(editor: &Editor, engine: &Engine) -> Result<Self> {
        let (output, workshop) = (editor.apply.output(), &editor.workshop);
        let (fields, carried) = (workshop.fields.clone(), workshop.style.carried().len());
        let columns = Schema::new(fields.clone());
        let coder = |names: &[String]| {
            let places = names.iter().map(|name| column(&columns, name, "output"));
            Coder::new(&fields, places.collect::<Result<_>>()?)
        };
        use DataType::{Binary, FixedSizeBinary, UInt8, UInt32, UInt64};
        let added = [Binary, Binary, Binary, FixedSizeBinary(16), UInt8, UInt32, UInt64];
        let added = added
            .into_iter()
            .zip(0..)
            .map(|(own, at)| Arc::new(Field::new(format!("\0{at}"), own, false)));
        Ok(Self {
            url: editor.apply.storage.url(&workshop.folder),
            schema: Arc::new(Schema::new(fields.iter().cloned().chain(added).collect::<Fields>())),
            key: coder(&workshop.shape.key)?,
            lateness: coder(&output.latest_by)?,
            place: coder(&workshop.shape.partition_by)?,
            whole: Coder::new(&fields, (0..fields.len() - carried).collect())?,
            sort_by: ordering(&columns, &output.sort_by, "output.sortBy")?,
            deletes: condition(engine, output, &columns)?,
            remembers: !output.latest_by.is_empty() && !output.remember_deletes.is_zero(),
            fields,
            carried,
        })
    }

    pub(super) fn at(&self, added: Added) -> usize {
        self.fields.len() + added as usize
    }

    /// For each key, the latest first.
    pub(super) fn by_key(&self) -> Ordering {
        let (up, down) = (SortOptions::default(), SortOptions::default().desc());
        vec![
            (self.at(Added::Key), up),
            (self.at(Added::Lateness), down),
            (self.at(Added::Kind), up),
        ]
    }

    /// A file's edits by row, and new rows by `sortBy` and then by key.
    pub(super) fn by_file(&self) -> Ordering {
        let up = |added| (self.at(added), SortOptions::default());
        let first = [Added::Place, Added::File, Added::Row].map(up);
        [&first[..], &self.sort_by, &[up(Added::Key)]].concat()
    }

    fn extended(
        &self,
        rows: &RecordBatch,
        kinds: UInt8Array,
        file: u32,
        at: UInt64Array,
    ) -> Result<RecordBatch> {
        let whole = self.whole.of(rows)?;
        let hashes = whole.iter().flatten().flat_map(|row| XxHash3_128::oneshot(row).to_le_bytes());
        let added: [ArrayRef; 7] = [
            Arc::new(self.key.of(rows)?),
            Arc::new(self.lateness.of(rows)?),
            Arc::new(self.place.of(rows)?),
            Arc::new(FixedSizeBinaryArray::new(16, hashes.collect(), None)),
            Arc::new(kinds),
            Arc::new(UInt32Array::from_value(file, rows.num_rows())),
            Arc::new(at),
        ];
        let columns = [&rows.columns()[..self.fields.len()], &added].concat();
        RecordBatch::try_new(self.schema.clone(), columns).map_err(internal)
    }

    pub(super) fn changes(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let count = rows.num_rows();
        let kinds: UInt8Array = match &self.deletes {
            Some(condition) => {
                let met = condition.evaluate(rows).and_then(|met| met.into_array(count));
                let kind = |met: Option<bool>| if met == Some(true) { DELETE } else { UPSERT };
                met.map_err(failure)?.as_boolean().iter().map(kind).collect()
            }
            None => UInt8Array::from_value(UPSERT, count),
        };
        let is_null = |row, place: &usize| rows.column(*place).is_null(row);
        for row in 0..count {
            // Such a delete would lose to every stored row.
            let is_untimed = kinds.value(row) == DELETE
                && self.lateness.places.iter().all(|own| is_null(row, own));
            let key = self.key.places.iter().find(|own| is_null(row, own)).map(|own| ("key", own));
            let time =
                self.lateness.places.first().filter(|_| is_untimed).map(|own| ("latestBy", own));
            if let Some((role, &place)) = key.or(time) {
                return Err(Reason::RowRefused.because(format!(
                    "{}: {role} column `{}` is NULL in the row with {}. Nothing was changed. Mend \
                     the row, or give it a value or leave it out in SQL",
                    self.url,
                    self.fields[place].name(),
                    self.show(rows, row, 0..(self.fields.len() - self.carried).min(6))
                )));
            }
        }
        self.extended(rows, kinds, NEW, UInt64Array::from_value(0, count))
    }

    pub(super) fn stored(
        &self,
        rows: &RecordBatch,
        file: u32,
        at: UInt64Array,
    ) -> Result<RecordBatch> {
        self.extended(rows, UInt8Array::from_value(STORED, rows.num_rows()), file, at)
    }

    /// Takes the table's columns and the time, and leaves out the keys deleted before `since`.
    pub(super) fn tombstones(&self, rows: &RecordBatch, since: u64) -> Result<RecordBatch> {
        let times = rows.column(self.fields.len()).as_primitive::<Int64Type>();
        let times: UInt64Array = times.unary(|time| time as u64);
        let recent = BooleanArray::from_unary(&times, |time| time >= since);
        let kinds = UInt8Array::from_value(TOMBSTONE, rows.num_rows());
        filter_record_batch(&self.extended(rows, kinds, TOMBSTONES, times)?, &recent)
            .map_err(internal)
    }

    /// Of a deleted row only the key and `latestBy` are remembered.
    fn remembered(&self) -> impl Iterator<Item = usize> {
        let late = self.lateness.places.iter().filter(|place| !self.key.places.contains(place));
        self.key.places.iter().chain(late).copied()
    }

    pub(super) fn tombstone_fields(&self) -> Fields {
        let time = Arc::new(Field::new(DELETED_AT, DataType::Int64, true));
        self.remembered().map(|place| self.fields[place].clone()).chain([time]).collect()
    }

    pub(super) fn as_tombstones(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        rows.project(&self.remembered().chain([self.at(Added::Row)]).collect::<Vec<_>>())
            .map_err(internal)
    }

    pub(super) fn as_stored(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        rows.project(&(0..self.fields.len()).collect::<Vec<_>>()).map_err(internal)
    }

    pub(super) fn place_of(&self, part: &Part) -> Result<Vec<u8>> {
        let value = |(value, &place): (&ScalarValue, &usize)| {
            value.cast_to(self.fields[place].data_type())?.to_array()
        };
        let values: Result<Vec<_>, _> =
            part.values.iter().zip(&self.place.places).map(value).collect();
        match self.place.places.is_empty() {
            true => Ok(Vec::new()),
            false => Ok(self.place.code(&values.map_err(failure)?)?.row(0).data().into()),
        }
    }

    pub(super) fn values_of(&self, place: &[u8]) -> Result<Vec<ScalarValue>> {
        let converter = &self.place.converter;
        let columns =
            converter.convert_rows([converter.parser().parse(place)]).map_err(internal)?;
        columns
            .iter()
            .map(|column| ScalarValue::try_from_array(column, 0).map_err(failure))
            .collect()
    }

    /// As `id=7, name=x`.
    fn show(&self, rows: &RecordBatch, row: usize, places: impl Iterator<Item = usize>) -> String {
        let shown = places.map(|place| {
            let value = array_value_to_string(rows.column(place), row).unwrap_or_default();
            let value = if rows.column(place).is_null(row) { "NULL" } else { &value };
            format!("{}={value:.40}", self.fields[place].name())
        });
        shown.collect::<Vec<_>>().join(", ")
    }

    /// For two different changes to one key that are equally late.
    pub(super) fn tie(&self, rows: &RecordBatch, row: usize) -> Failure {
        let show = |coder: &Coder| self.show(rows, row, coder.places.iter().copied());
        let cause = match self.lateness.places.is_empty() {
            true => {
                "and nothing says which is later. Nothing was changed. Set output.latestBy".into()
            }
            false => format!(
                "both with {}. Nothing was changed. Add a column that orders them to output.latestBy",
                show(&self.lateness)
            ),
        };
        Reason::RowRefused.because(format!(
            "{}: there are two changes to {}, {cause}",
            self.url,
            show(&self.key)
        ))
    }
}

/// The added columns of a batch.
pub(super) struct View<'a> {
    pub(super) keys: &'a BinaryArray,
    pub(super) lateness: &'a BinaryArray,
    pub(super) places: &'a BinaryArray,
    pub(super) hashes: &'a FixedSizeBinaryArray,
    pub(super) kinds: &'a [u8],
    pub(super) files: &'a [u32],
    pub(super) rows: &'a [u64],
}

impl<'a> View<'a> {
    pub(super) fn of(layout: &Layout, batch: &'a RecordBatch) -> Self {
        let column = |added| batch.column(layout.at(added));
        Self {
            keys: column(Added::Key).as_binary(),
            lateness: column(Added::Lateness).as_binary(),
            places: column(Added::Place).as_binary(),
            hashes: column(Added::Hash).as_fixed_size_binary(),
            kinds: column(Added::Kind).as_primitive::<UInt8Type>().values(),
            files: column(Added::File).as_primitive::<UInt32Type>().values(),
            rows: column(Added::Row).as_primitive::<UInt64Type>().values(),
        }
    }
}
