//! MySQL's binary values.

use lakelift_crds::ValueType;
use mysql_common::constants::ColumnFlags;
use mysql_common::constants::ColumnType::*;
use mysql_common::packets::Column;

use super::wire::{counted, fixed};
use crate::values::text::{MICROS_PER_DAY, civil_days, rescale};
use crate::values::{Builder, Unfit};

/// Places in a block: of a row's bits for NULL, of its next value, and of its end.
pub(super) struct Row {
    pub(super) nulls: usize,
    pub(super) cursor: usize,
    pub(super) end: usize,
}

/// The form in which a column's values come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Decoder {
    Integer {
        width: usize,
        signed: bool,
    },
    Float,
    Double,
    Time,
    /// Text or bytes after a length. Decimals come so too.
    Counted,
}

impl Decoder {
    /// `None` if such values cannot go into such a column.
    pub(super) fn new(sent: &Column, column: ValueType) -> Option<Self> {
        use ValueType::{
            BigInt, Boolean, Date, Decimal, Double, Float, Int, SmallInt, Timestamp, TimestampTz,
        };
        let integer = |width| {
            let signed = !sent.flags().contains(ColumnFlags::UNSIGNED_FLAG);
            matches!(column, Boolean | SmallInt | Int | BigInt | Decimal { .. })
                .then_some(Self::Integer { width, signed })
        };
        match sent.column_type() {
            MYSQL_TYPE_TINY => integer(1),
            MYSQL_TYPE_SHORT | MYSQL_TYPE_YEAR => integer(2),
            MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG => integer(4),
            MYSQL_TYPE_LONGLONG => integer(8),
            MYSQL_TYPE_FLOAT => (column == Float).then_some(Self::Float),
            MYSQL_TYPE_DOUBLE => (column == Double).then_some(Self::Double),
            MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP => {
                matches!(column, Date | Timestamp | TimestampTz).then_some(Self::Time)
            }
            MYSQL_TYPE_TIME | MYSQL_TYPE_BIT => None,
            _ => Some(Self::Counted),
        }
    }

    pub(super) fn decode(
        self,
        builder: &mut Builder,
        block: &[u8],
        rows: &mut [Row],
        column: usize,
    ) {
        let (byte, bit) = ((column + 2) / 8, 1 << ((column + 2) % 8));
        let cursors = rows
            .iter_mut()
            .map(|row| (block.get(row.nulls + byte)? & bit == 0).then_some(&mut row.cursor));
        match self {
            Self::Counted => builder.extend_parsed(cursors.map(|cursor| counted(block, cursor?))),
            Self::Time => {
                let fields = cursors.map(|cursor| counted(block, cursor?));
                match builder.column_type().item() {
                    ValueType::Date => builder.extend(fields, date),
                    _ => builder.extend(fields, |field| {
                        time(field).map(|(days, micros)| days * MICROS_PER_DAY + micros)
                    }),
                }
            }
            Self::Float => {
                builder.extend(sized(block, cursors), |bytes| Ok(f32::from_le_bytes(bytes)))
            }
            Self::Double => {
                builder.extend(sized(block, cursors), |bytes| Ok(f64::from_le_bytes(bytes)))
            }
            Self::Integer { width, signed } => {
                macro_rules! read {
                    ($native:ty) => {
                        integers(
                            builder,
                            sized(block, cursors)
                                .map(|bytes| bytes.map(|b| <$native>::from_le_bytes(b).into())),
                        )
                    };
                }
                match (width, signed) {
                    (1, true) => read!(i8),
                    (1, false) => read!(u8),
                    (2, true) => read!(i16),
                    (2, false) => read!(u16),
                    (4, true) => read!(i32),
                    (4, false) => read!(u32),
                    (_, true) => read!(i64),
                    (_, false) => read!(u64),
                }
            }
        }
    }
}

#[inline]
fn sized<'a, const N: usize>(
    block: &[u8],
    cursors: impl Iterator<Item = Option<&'a mut usize>>,
) -> impl Iterator<Item = Option<[u8; N]>> {
    cursors.map(|cursor| fixed(block, cursor?, N)?.try_into().ok())
}

#[inline]
fn integers(builder: &mut Builder, values: impl Iterator<Item = Option<i128>>) {
    #[inline]
    fn narrow<T: TryFrom<i128>>(value: i128) -> Result<T, Unfit> {
        value.try_into().map_err(|_| Unfit::value(value))
    }
    match builder.column_type().item() {
        ValueType::Boolean => builder.extend(values, |value| {
            if value <= 1 { narrow::<u8>(value) } else { Err(Unfit::value(value)) }
        }),
        ValueType::SmallInt => builder.extend(values, narrow::<i16>),
        ValueType::Int => builder.extend(values, narrow::<i32>),
        ValueType::Decimal { precision, scale } => {
            builder.extend_decimals(values, |value| {
                rescale(value, scale.into(), precision).ok_or_else(|| Unfit::value(value))
            });
        }
        _ => builder.extend(values, narrow::<i64>),
    }
}

#[inline]
fn date(field: &[u8]) -> Result<i32, Unfit> {
    match time(field)? {
        (days, 0) => Ok(days as i32),
        _ => Err(Unfit::value("a date with a time")),
    }
}

/// Days and microseconds, from the year, month, day, hour, minute, second and microsecond. Zeros
/// at the end are left out.
#[inline]
fn time(field: &[u8]) -> Result<(i64, i64), Unfit> {
    let (day, micros) = match *field {
        [] => ([0; 4], 0),
        [y1, y2, month, day] => ([y1, y2, month, day], 0),
        [y1, y2, month, day, hour, minute, second, ref rest @ ..] => {
            let fraction = rest.try_into().map_or(0, u32::from_le_bytes);
            let seconds = (i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second);
            ([y1, y2, month, day], seconds * 1_000_000 + i64::from(fraction))
        }
        _ => return Err(Unfit::Malformed),
    };
    let (year, [_, _, month, day]) = (u16::from_le_bytes([day[0], day[1]]), day);
    // MySQL's year 0 is no year of any calendar.
    match civil_days(year.into(), month.into(), day.into()).filter(|_| year > 0) {
        Some(days) => Ok((days, micros)),
        None => Err(Unfit::value(format!("`{year:04}-{month:02}-{day:02}`"))),
    }
}
