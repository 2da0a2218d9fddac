//! PostgreSQL's binary values.

use lakelift_crds::ValueType;

use super::rows::next_field;
use crate::source::Wire;
use crate::values::text::{MICROS_PER_DAY, POWERS, rescale};
use crate::values::{Builder, ColumnType, Unfit};

/// PostgreSQL counts from the year 2000.
const EPOCH_DAYS: i32 = 10_957;

/// Whether to ask for a column's text. The server makes that of strings and numerics with less work
/// than their binary form, by a fifth of all that it does for a typical row.
pub(super) fn comes_as_text(column_type: ColumnType, wire: Wire) -> bool {
    use ValueType::{Decimal, String};
    matches!(column_type, ColumnType::Value(String | Decimal { .. })) && wire != Wire::Uuid
}

pub(super) fn decode<'a>(
    builder: &mut Builder,
    wire: Wire,
    fields: impl Iterator<Item = Option<&'a [u8]>>,
) {
    match builder.column_type() {
        own if comes_as_text(own, wire) => builder.extend_parsed(fields),
        ColumnType::Value(_) => values(builder, wire, fields),
        ColumnType::List(_) => {
            builder.extend_lists(fields, |array, items| list(array, wire, items))
        }
    }
}

#[inline]
fn values<'a>(builder: &mut Builder, wire: Wire, fields: impl Iterator<Item = Option<&'a [u8]>>) {
    match (wire, builder.column_type().item()) {
        (Wire::Text, _) => builder.extend_parsed(fields),
        (Wire::Uuid, _) => builder.extend_bytes(fields, uuid),
        (_, ValueType::String | ValueType::Binary) => builder.extend_copies(fields),
        (_, ValueType::Boolean) => builder.extend(fields, |f| sized(f).map(u8::from_be_bytes)),
        (_, ValueType::SmallInt) => builder.extend(fields, |f| sized(f).map(i16::from_be_bytes)),
        (_, ValueType::Int) => builder.extend(fields, |f| sized(f).map(i32::from_be_bytes)),
        (_, ValueType::BigInt) => builder.extend(fields, |f| sized(f).map(i64::from_be_bytes)),
        (_, ValueType::Float) => builder.extend(fields, |f| sized(f).map(f32::from_be_bytes)),
        (_, ValueType::Double) => builder.extend(fields, |f| sized(f).map(f64::from_be_bytes)),
        (_, ValueType::Decimal { precision, scale }) => {
            builder.extend_decimals(fields, |field| numeric(field, precision, scale));
        }
        (_, ValueType::Date) => builder.extend(fields, date),
        (_, ValueType::Timestamp | ValueType::TimestampTz) => builder.extend(fields, timestamp),
    }
}

#[inline]
fn sized<const N: usize>(field: &[u8]) -> Result<[u8; N], Unfit> {
    field.try_into().map_err(|_| Unfit::Malformed)
}

#[inline]
fn date(field: &[u8]) -> Result<i32, Unfit> {
    match i32::from_be_bytes(sized(field)?) {
        i32::MAX => Err(Unfit::text(b"infinity")),
        i32::MIN => Err(Unfit::text(b"-infinity")),
        days => days.checked_add(EPOCH_DAYS).ok_or(Unfit::Malformed),
    }
}

#[inline]
fn timestamp(field: &[u8]) -> Result<i64, Unfit> {
    match i64::from_be_bytes(sized(field)?) {
        i64::MAX => Err(Unfit::text(b"infinity")),
        i64::MIN => Err(Unfit::text(b"-infinity")),
        micros => (micros.checked_add(i64::from(EPOCH_DAYS) * MICROS_PER_DAY))
            .ok_or_else(|| Unfit::value("a time after the year 294246")),
    }
}

/// Digits in base 10,000, after their count, the weight of the first, the sign and a display scale.
#[inline]
fn numeric(field: &[u8], precision: u8, scale: u8) -> Result<i128, Unfit> {
    let (header, digits) = field.split_first_chunk::<8>().ok_or(Unfit::Malformed)?;
    let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let (digits, []) = digits.as_chunks::<2>() else { return Err(Unfit::Malformed) };
    let sign = match word(4) {
        _ if digits.len() != usize::from(word(0)) => return Err(Unfit::Malformed),
        0x0000 => 1,
        0x4000 => -1,
        0xC000 => return Err(Unfit::text(b"NaN")),
        0xD000 => return Err(Unfit::text(b"Infinity")),
        0xF000 => return Err(Unfit::text(b"-Infinity")),
        _ => return Err(Unfit::Malformed),
    };
    let shift = (i32::from(word(2) as i16) + 1 - digits.len() as i32) * 4 + i32::from(scale);
    let digit = |bytes: &[u8; 2]| u16::from_be_bytes(*bytes);
    let unscaled = || {
        let Some((last, leading)) = digits.split_last() else { return Some(0) };
        // The last digit can hold up to three places beyond the scale, which must be zeros. They
        // go first, so that the rest needs no division and 38 digits cannot overflow.
        let (last, places) = match (digit(last), shift) {
            (last, 0..) => (last, 4),
            (last, -1) if last % 10 == 0 => (last / 10, 3),
            (last, -2) if last % 100 == 0 => (last / 100, 2),
            (last, -3) if last % 1000 == 0 => (last / 1000, 1),
            _ => return None,
        };
        let value = if leading.len() <= 3 {
            let leading = leading.iter().fold(0i64, |sum, d| sum * 10_000 + i64::from(digit(d)));
            (leading * POWERS[places] as i64 + i64::from(last)).into()
        } else {
            let add = |sum: i128, d| sum.checked_mul(10_000)?.checked_add(digit(d).into());
            leading
                .iter()
                .try_fold(0, add)?
                .checked_mul(POWERS[places])?
                .checked_add(last.into())?
        };
        rescale(value * sign, shift.max(0), precision)
    };
    unscaled().ok_or_else(|| Unfit::value("a number with too many digits"))
}

fn uuid(field: &[u8], text: &mut Vec<u8>) -> Result<(), Unfit> {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    const PLACES: [usize; 16] = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];
    let mut spelt = [b'-'; 36];
    for (byte, place) in sized::<16>(field)?.into_iter().zip(PLACES) {
        spelt[place] = HEX[usize::from(byte >> 4)];
        spelt[place + 1] = HEX[usize::from(byte & 15)];
    }
    text.extend_from_slice(&spelt);
    Ok(())
}

/// The number of dimensions, a flag and the items' type; then each dimension's length and first
/// index; then the items.
fn list(array: &[u8], wire: Wire, items: &mut Builder) -> Result<(), Unfit> {
    let number =
        |at: usize| sized(array.get(at..at + 4).unwrap_or_default()).map(i32::from_be_bytes);
    match number(0)? {
        0 => return Ok(()),
        1 if number(16)? == 1 => {}
        1 => return Err(Unfit::value(format!("an array that starts at index {}", number(16)?))),
        dimensions => return Err(Unfit::value(format!("an array of {dimensions} dimensions"))),
    }
    const FIRST_ITEM: usize = 20;
    let length = usize::try_from(number(12)?).map_err(|_| Unfit::Malformed)?.min(array.len());
    let mut cursor = FIRST_ITEM;
    for _ in 0..length {
        next_field(array, &mut cursor);
    }
    if cursor != array.len() {
        return Err(Unfit::Malformed);
    }
    cursor = FIRST_ITEM;
    values(items, wire, (0..length).map(|_| next_field(array, &mut cursor)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::Builders;

    #[test]
    fn seeded_noise_never_panics_and_always_gives_one_row_for_each_field() {
        let mut random = fastrand::Rng::with_seed(3);
        let names = [
            "boolean",
            "int",
            "double",
            "decimal(9,2)",
            "decimal(38,9)",
            "string",
            "date",
            "timestamp",
        ];
        for value_type in names.map(|name| name.parse().unwrap()) {
            for column_type in [ColumnType::Value(value_type), ColumnType::List(value_type)] {
                for wire in [Wire::Native, Wire::Text] {
                    let mut byte =
                        |_| *random.choice(&[0, 0, 0, 0, 1, 1, 2, 0x27, 0x31, 0xff]).unwrap();
                    let fields: Vec<Vec<u8>> =
                        (0..2000).map(|n| (0..n % 33).map(&mut byte).collect()).collect();
                    let mut builders = Builders::new([column_type]);
                    decode(
                        &mut builders.columns[0],
                        wire,
                        fields.iter().map(|field| Some(&field[..])),
                    );
                    assert_eq!(builders.finish().unwrap().columns[0].len(), fields.len());
                }
            }
        }
    }
}
