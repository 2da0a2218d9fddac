//! Brings a query's result into the types that every reader of the lake understands.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal64Type, Decimal128Type, DecimalType};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, FieldRef, TimeUnit};
use lakelift_crds::report::Reason;

use crate::Result;

/// The column as it is written: nullable, as Spark reads every column anyway.
pub(crate) fn lake_field(field: &Field) -> Result<FieldRef> {
    let data_type = lake_type(field.data_type()).ok_or_else(|| {
        Reason::Unrepresentable.because(format!(
            "column `{}` is of type {}, which not every reader takes from Parquet. Cast it to another",
            field.name(),
            field.data_type()
        ))
    })?;
    Ok(Arc::new(Field::new(field.name(), data_type, true)))
}

fn lake_type(data_type: &DataType) -> Option<DataType> {
    use DataType::*;
    let child = |name: &str, field: &Field| {
        Some(Arc::new(Field::new(name, lake_type(field.data_type())?, true)))
    };
    Some(match data_type {
        Boolean | Int16 | Int32 | Int64 | Float32 | Float64 | Date32 | Map(..) => data_type.clone(),
        Int8 | UInt8 => Int16,
        UInt16 => Int32,
        // Ranks and row numbers are unsigned, and never need the last bit.
        UInt32 | UInt64 => Int64,
        Float16 => Float32,
        &(Decimal32(precision, scale @ 0..)
        | Decimal64(precision, scale @ 0..)
        | Decimal128(precision, scale @ 0..)) => match precision {
            ..=18 => Decimal64(precision, scale),
            _ => Decimal128(precision, scale),
        },
        &Decimal256(_, scale @ 0..=38) => Decimal128(38, scale),
        Null | Utf8 | LargeUtf8 | Utf8View | Time32(_) | Time64(_) | Interval(_) => Utf8,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Date64 => Date32,
        Timestamp(_, zone) => {
            Timestamp(TimeUnit::Microsecond, zone.as_ref().map(|_| "+00:00".into()))
        }
        Dictionary(_, values) => lake_type(values)?,
        List(item)
        | LargeList(item)
        | FixedSizeList(item, _)
        | ListView(item)
        | LargeListView(item) => List(child("element", item)?),
        Struct(fields) if !fields.is_empty() => {
            Struct(fields.iter().map(|field| child(field.name(), field)).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

/// Casts a column to its lake field's type, if no value changes by that.
pub(crate) fn exactly(column: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    // The library's cast is several times slower, because it would also rescale.
    if let (&DataType::Decimal128(precision, scale), Some(wide)) =
        (column.data_type(), column.as_primitive_opt::<Decimal128Type>())
        && *field.data_type() == DataType::Decimal64(precision, scale)
        && wide
            .values()
            .iter()
            .all(|&value| Decimal128Type::is_valid_decimal_precision(value, precision))
    {
        let narrow = wide.unary::<_, Decimal64Type>(|value| value as i64);
        return Ok(Arc::new(narrow.with_data_type(field.data_type().clone())));
    }
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let unfit = |cause: &dyn std::fmt::Display| {
        Reason::Unrepresentable.because(format!("column `{}`: {cause}", field.name()))
    };
    let cast = cast_with_options(column, field.data_type(), &strict)
        .map_err(|error| unfit(&format!("{error}. Cast it to a wider type")))?;
    if let (Some(decimals), &DataType::Decimal128(precision, _)) =
        (cast.as_primitive_opt::<Decimal128Type>(), field.data_type())
    {
        decimals.validate_decimal_precision(precision).map_err(|error| unfit(&error))?;
    }
    if has_nanoseconds(column.data_type())
        && cast_with_options(&cast, column.data_type(), &strict).ok().as_ref() != Some(column)
    {
        return Err(unfit(
            &"a time has parts of a microsecond. Cut them off with date_trunc('microsecond', ...)",
        ));
    }
    Ok(cast)
}

fn has_nanoseconds(data_type: &DataType) -> bool {
    match data_type {
        DataType::Timestamp(unit, _) => *unit == TimeUnit::Nanosecond,
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            has_nanoseconds(item.data_type())
        }
        DataType::Struct(fields) => fields.iter().any(|field| has_nanoseconds(field.data_type())),
        DataType::Dictionary(_, values) => has_nanoseconds(values),
        _ => false,
    }
}
