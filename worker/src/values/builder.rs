//! Appends values to a column with no allocation for each one.

use std::mem::take;
use std::sync::Arc;

use arrow_array::types::*;
use arrow_array::{ArrayRef, BinaryArray, BooleanArray, ListArray, PrimitiveArray, StringArray};
use arrow_buffer::{
    ArrowNativeType, Buffer, MutableBuffer, NullBuffer, NullBufferBuilder, OffsetBuffer,
};
use arrow_schema::ArrowError;
use lakelift_crds::ValueType;
use tokio::sync::OwnedSemaphorePermit;

use super::{Batch, ColumnType, DIGITS_IN_64_BITS, Fault, Unfit, arrow_type, list_item};
use crate::{Result, internal};

/// The columns of the batch that a source is filling.
pub(crate) struct Builders {
    pub(crate) columns: Vec<Builder>,
    pub(crate) rows: usize,
    pub(crate) bytes: usize,
    pub(crate) reservation: Option<OwnedSemaphorePermit>,
}

impl Builders {
    pub(crate) fn new(types: impl IntoIterator<Item = ColumnType>) -> Self {
        let columns = types.into_iter().map(Builder::new).collect();
        Self { columns, rows: 0, bytes: 0, reservation: None }
    }

    /// Takes the rows so far.
    pub(crate) fn finish(&mut self) -> Result<Batch> {
        let (mut columns, mut faults) = (Vec::with_capacity(self.columns.len()), Vec::new());
        for (column, builder) in self.columns.iter_mut().enumerate() {
            columns.push(builder.finish().map_err(internal)?);
            faults.extend(builder.gaps.faults.drain(..).map(|(row, unfit)| Fault {
                row,
                column,
                unfit,
            }));
        }
        let (rows, bytes) = (take(&mut self.rows), take(&mut self.bytes));
        Ok(Batch { rows, bytes, columns, faults, reservation: self.reservation.take() })
    }
}

/// One column. Its methods take a run of fields, so that each type gets a tight loop of its own.
///
/// The caller picks the method and the native type that go with the column's type: `u8` for a
/// boolean, days for a date and microseconds for a timestamp.
pub(crate) struct Builder {
    column_type: ColumnType,
    len: usize,
    fixed: MutableBuffer,
    bytes: Vec<u8>,
    offsets: Vec<i32>,
    gaps: Gaps,
    items: Option<Box<Builder>>,
}

/// The rows that have no value.
struct Gaps {
    /// Brought up to date only at a NULL, so a column with none pays nothing.
    nulls: NullBufferBuilder,
    faults: Vec<(usize, Unfit)>,
}

impl Gaps {
    #[cold]
    #[inline(never)]
    fn add(&mut self, row: usize, unfit: Option<Unfit>) {
        self.nulls.append_n_non_nulls(row - self.nulls.len());
        self.nulls.append_null();
        self.faults.extend(unfit.map(|unfit| (row, unfit)));
    }

    fn take_nulls(&mut self, rows: usize) -> Option<NullBuffer> {
        self.nulls.append_n_non_nulls(rows - self.nulls.len());
        self.nulls.finish()
    }
}

impl Builder {
    pub(crate) fn new(column_type: ColumnType) -> Self {
        let items = match column_type {
            ColumnType::List(item) => Some(Box::new(Self::new(ColumnType::Value(item)))),
            ColumnType::Value(_) => None,
        };
        let (fixed, bytes, faults) = Default::default();
        let gaps = Gaps { nulls: NullBufferBuilder::new(0), faults };
        Self { column_type, len: 0, fixed, bytes, offsets: vec![0], gaps, items }
    }

    pub(crate) fn column_type(&self) -> ColumnType {
        self.column_type
    }

    #[inline]
    pub(crate) fn extend<F, T: ArrowNativeType>(
        &mut self,
        fields: impl IntoIterator<Item = Option<F>>,
        decode: impl Fn(F) -> Result<T, Unfit>,
    ) {
        let Self { fixed, gaps, len, .. } = self;
        fixed.extend(fields.into_iter().zip(*len..).map(|(field, row)| {
            let unfit = match field {
                Some(field) => match decode(field) {
                    Ok(value) => return value,
                    Err(unfit) => Some(unfit),
                },
                None => None,
            };
            gaps.add(row, unfit);
            T::default()
        }));
        *len = fixed.len() / size_of::<T>();
    }

    /// For decimals. `decode` gives the unscaled value, and has checked its precision.
    #[inline]
    pub(crate) fn extend_decimals<F>(
        &mut self,
        fields: impl IntoIterator<Item = Option<F>>,
        decode: impl Fn(F) -> Result<i128, Unfit>,
    ) {
        match self.column_type.item() {
            ValueType::Decimal { precision, .. } if precision <= DIGITS_IN_64_BITS => {
                self.extend(
                    fields,
                    #[inline(always)]
                    |field| decode(field).map(|value| value as i64),
                );
            }
            _ => self.extend(fields, decode),
        }
    }

    /// For strings and binaries. Strings are checked to be UTF-8 when the batch is finished.
    #[inline]
    pub(crate) fn extend_bytes<F>(
        &mut self,
        fields: impl IntoIterator<Item = Option<F>>,
        write: impl Fn(F, &mut Vec<u8>) -> Result<(), Unfit>,
    ) {
        let Self { bytes, offsets, gaps, len, .. } = self;
        offsets.extend(fields.into_iter().zip(*len..).map(|(field, row)| {
            let start = bytes.len();
            match field.map(|field| write(field, bytes)) {
                Some(Ok(())) => {}
                other => {
                    bytes.truncate(start);
                    gaps.add(row, other.and_then(Result::err));
                }
            }
            // A batch is far below 2 GiB, and the gate for large rows refuses one that is not.
            bytes.len() as i32
        }));
        *len = offsets.len() - 1;
    }

    #[inline]
    pub(crate) fn extend_copies<'a>(&mut self, fields: impl IntoIterator<Item = Option<&'a [u8]>>) {
        self.extend_bytes(fields, |field, bytes| {
            match field {
                // A flag is not worth a call.
                &[byte] => bytes.push(byte),
                _ => bytes.extend_from_slice(field),
            }
            Ok(())
        });
    }

    /// For lists. `fill` appends one list's items, or fails before it has appended any.
    pub(crate) fn extend_lists<F>(
        &mut self,
        fields: impl IntoIterator<Item = Option<F>>,
        fill: impl Fn(F, &mut Self) -> Result<(), Unfit>,
    ) {
        let Some(mut items) = self.items.take() else { return };
        for field in fields {
            match field.map(|field| fill(field, &mut items)) {
                Some(Ok(())) => {}
                other => self.gaps.add(self.len, other.and_then(Result::err)),
            }
            self.offsets.push(items.len as i32);
            self.len += 1;
        }
        self.items = Some(items);
    }

    /// Appends a NULL to a column of any type, and notes the value that it stands for.
    pub(crate) fn push_null(&mut self, unfit: Option<Unfit>) {
        match (&self.items, self.column_type.arrow().primitive_width()) {
            (Some(items), _) => self.offsets.push(items.len as i32),
            (None, Some(width)) => self.fixed.extend_zeros(width),
            (None, None) if self.column_type.item() == ValueType::Boolean => self.fixed.push(0u8),
            (None, None) => self.offsets.push(self.bytes.len() as i32),
        }
        self.gaps.add(self.len, unfit);
        self.len += 1;
    }

    fn finish(&mut self) -> Result<ArrayRef, ArrowError> {
        let nulls = self.gaps.take_nulls(take(&mut self.len));
        if let Some(mut items) = self.items.take() {
            let (offsets, values) = (self.take_offsets(), items.finish()?);
            let row = |item: usize| offsets.partition_point(|&start| start as usize <= item) - 1;
            self.gaps
                .faults
                .extend(items.gaps.faults.drain(..).map(|(item, unfit)| (row(item), unfit)));
            self.items = Some(items);
            let field = list_item(self.column_type.item());
            return Ok(Arc::new(ListArray::try_new(field, offsets, values, nulls)?));
        }
        match self.column_type.item() {
            ValueType::Boolean => {
                let values = take(&mut self.fixed).iter().map(|&byte| byte != 0).collect();
                Ok(Arc::new(BooleanArray::new(values, nulls)))
            }
            ValueType::SmallInt => self.primitives::<Int16Type>(nulls),
            ValueType::Int => self.primitives::<Int32Type>(nulls),
            ValueType::BigInt => self.primitives::<Int64Type>(nulls),
            ValueType::Float => self.primitives::<Float32Type>(nulls),
            ValueType::Double => self.primitives::<Float64Type>(nulls),
            ValueType::Decimal { precision, .. } if precision <= DIGITS_IN_64_BITS => {
                self.primitives::<Decimal64Type>(nulls)
            }
            ValueType::Decimal { .. } => self.primitives::<Decimal128Type>(nulls),
            ValueType::Date => self.primitives::<Date32Type>(nulls),
            ValueType::Timestamp | ValueType::TimestampTz => {
                self.primitives::<TimestampMicrosecondType>(nulls)
            }
            ValueType::Binary => Ok(Arc::new(self.binaries(nulls)?)),
            ValueType::String => {
                let binaries = self.binaries(nulls)?;
                let strings = StringArray::try_from_binary(binaries.clone());
                Ok(Arc::new(strings.unwrap_or_else(|_| self.valid_strings(&binaries))))
            }
        }
    }

    fn primitives<T: ArrowPrimitiveType>(
        &mut self,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef, ArrowError> {
        let next = MutableBuffer::with_capacity(self.fixed.len());
        let values = Buffer::from(std::mem::replace(&mut self.fixed, next));
        let array = PrimitiveArray::<T>::try_new(values.into(), nulls)?;
        Ok(Arc::new(array.with_data_type(arrow_type(self.column_type.item()))))
    }

    fn binaries(&mut self, nulls: Option<NullBuffer>) -> Result<BinaryArray, ArrowError> {
        // The next batch is most likely the same size, unless this one held a very large value.
        let next = Vec::with_capacity((self.bytes.len() * 9 / 8).min(1 << 21));
        let bytes = Buffer::from_vec(std::mem::replace(&mut self.bytes, next));
        BinaryArray::try_new(self.take_offsets(), bytes, nulls)
    }

    fn take_offsets(&mut self) -> OffsetBuffer<i32> {
        let mut next = Vec::with_capacity(self.offsets.len());
        next.push(0);
        OffsetBuffer::new(std::mem::replace(&mut self.offsets, next).into())
    }

    #[cold]
    fn valid_strings(&mut self, binaries: &BinaryArray) -> StringArray {
        let check = |(row, bytes): (usize, Option<_>)| {
            let text = str::from_utf8(bytes?);
            if text.is_err() {
                self.gaps.faults.push((row, Unfit::value("text that is not valid UTF-8")));
            }
            text.ok()
        };
        binaries.iter().enumerate().map(check).collect()
    }
}
