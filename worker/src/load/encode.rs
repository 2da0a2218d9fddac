//! Matches a column with a type of CQL's, and spells its values as the protocol has them.

use std::net::IpAddr;

use arrow_array::Array;
use arrow_schema::{DataType, Fields};
use bigdecimal::BigDecimal;
use bigdecimal::num_bigint::BigInt;
use lakelift_crds::did_you_mean;
use lakelift_crds::report::Reason;
use scylla::cluster::metadata::{CollectionType, ColumnType, NativeType};

use super::schema;
use crate::table::schema::{pair, shown};
use crate::values::cell::{self, Cell, check_distinct, check_items, unfit, within};
use crate::{Result, internal};

#[derive(Debug)]
pub(super) enum Shape {
    Native(NativeType),
    List {
        item: Box<Self>,
        is_set: bool,
    },
    Map(Box<[Self; 2]>),
    /// For each field of the type: the place, name and shape of the record's field for it.
    Record(Vec<Option<(usize, String, Self)>>),
}

/// For each of `fields`, the place of its own among `names`.
pub(super) fn places(fields: &Fields, names: &[&str], owner: &str) -> Result<Vec<usize>> {
    let mut places = Vec::new();
    for name in fields.iter().map(|field| field.name()) {
        let Some(place) = cell::matching(name, names.iter().copied()) else {
            let hint = did_you_mean(name, names.iter().copied());
            let message =
                format!("`{name}` is not in {owner}; {hint} Add it there, or leave it out in SQL");
            return Err(Reason::TargetMismatch.because(message));
        };
        if places.contains(&place) {
            let message =
                format!("`{name}` is the second for `{}` of {owner}. Leave one out", names[place]);
            return Err(Reason::TargetMismatch.because(message));
        }
        places.push(place);
    }
    Ok(places)
}

impl Shape {
    pub(super) fn bind(kind: &ColumnType, column: &DataType) -> Result<Self> {
        let inner = |kind, field: &arrow_schema::Field| Self::bind(kind, field.data_type());
        let member = |place: usize, fields: &Fields, kind| {
            let name = fields[place].name();
            let shape = inner(kind, &fields[place]).map_err(|failure| within(name, failure))?;
            Ok((place, name.clone(), shape))
        };
        match (kind, column) {
            (ColumnType::Native(native), _) if takes(native, column) => {
                Ok(Self::Native(native.clone()))
            }
            (
                ColumnType::Collection {
                    typ: typ @ (CollectionType::List(item) | CollectionType::Set(item)),
                    ..
                },
                DataType::List(own),
            ) => Ok(Self::List {
                item: inner(item, own)?.into(),
                is_set: matches!(typ, CollectionType::Set(_)),
            }),
            (
                ColumnType::Collection { typ: CollectionType::Map(key, value), .. },
                DataType::Map(entries, _),
            ) => {
                let [keys, values] = pair(entries)?;
                Ok(Self::Map([inner(key, keys)?, inner(value, values)?].into()))
            }
            (ColumnType::UserDefinedType { definition, .. }, DataType::Struct(fields)) => {
                let names: Vec<_> = definition.field_types.iter().map(|own| &*own.0).collect();
                let places = places(fields, &names, &schema::shown(kind))?;
                let members = definition.field_types.iter().enumerate().map(|(own, (_, kind))| {
                    let place = places.iter().position(|&place| place == own);
                    place.map(|place| member(place, fields, kind)).transpose()
                });
                members.collect::<Result<_>>().map(Self::Record)
            }
            (ColumnType::Tuple(kinds), DataType::Struct(fields)) if kinds.len() == fields.len() => {
                let members = kinds
                    .iter()
                    .enumerate()
                    .map(|(place, kind)| member(place, fields, kind).map(Some));
                members.collect::<Result<_>>().map(Self::Record)
            }
            _ => Err(Reason::TargetMismatch.because(format!(
                "holds {}, which does not fit the table's {}. Cast it in SQL, or change the table",
                shown(column),
                schema::shown(kind)
            ))),
        }
    }

    /// Writes a value that is not NULL, without its length.
    pub(super) fn write(&self, column: &dyn Array, row: usize, out: &mut Vec<u8>) -> Result<()> {
        match (self, Cell::of(column, row)?) {
            (Self::Native(kind), cell) => native(kind, &cell, (column, row), out),
            (Self::List { item, is_set }, Cell::List(items, mut places)) => {
                match is_set {
                    true => check_distinct(items, places.clone(), |place, out| {
                        item.write(items, place, out)
                    })?,
                    false => check_items(items, places.clone())?,
                }
                out.extend((places.len() as i32).to_be_bytes());
                places.try_for_each(|place| item.write_sized(items, place, out))
            }
            (Self::Map(shapes), Cell::Map(keys, values, mut places)) => {
                check_distinct(keys, places.clone(), |place, out| {
                    shapes[0].write(keys, place, out)
                })?;
                check_items(values, places.clone())?;
                out.extend((places.len() as i32).to_be_bytes());
                places.try_for_each(|place| {
                    shapes[0].write_sized(keys, place, out)?;
                    shapes[1].write_sized(values, place, out)
                })
            }
            (Self::Record(members), Cell::Record(columns)) => {
                members.iter().try_for_each(|member| {
                    match member.as_ref().filter(|own| columns[own.0].is_valid(row)) {
                        Some((place, name, shape)) => shape
                            .write_sized(&columns[*place], row, out)
                            .map_err(|own| within(name, own)),
                        None => {
                            out.extend((-1_i32).to_be_bytes());
                            Ok(())
                        }
                    }
                })
            }
            _ => Err(internal("a value does not fit the type that it was matched with")),
        }
    }

    fn write_sized(&self, column: &dyn Array, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len() + 4;
        out.resize(start, 0);
        self.write(column, row, out)?;
        let length = (out.len() - start) as i32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }
}

fn takes(kind: &NativeType, column: &DataType) -> bool {
    use {DataType as Arrow, NativeType::*};
    match (kind, column) {
        (Boolean, Arrow::Boolean)
        | (Float | Double, Arrow::Float32)
        | (Double, Arrow::Float64)
        | (Blob, Arrow::Binary | Arrow::Utf8)
        | (Date, Arrow::Date32)
        | (Timestamp | BigInt, Arrow::Timestamp(..))
        | (Decimal, Arrow::Decimal128(..))
        | (Uuid | Timeuuid | Inet | Time | Decimal | Varint, Arrow::Utf8) => true,
        (TinyInt | SmallInt | Int | BigInt | Varint | Decimal, _) => cell::is_integer(column),
        (Text | Ascii, _) => cell::is_spelt(column),
        _ => false,
    }
}

fn native(
    kind: &NativeType,
    cell: &Cell,
    (column, row): (&dyn Array, usize),
    out: &mut Vec<u8>,
) -> Result<()> {
    use NativeType as Cql;
    let mut decimal = |digits: BigInt, scale: i32| {
        out.extend(scale.to_be_bytes());
        out.extend(digits.to_signed_bytes_be());
    };
    let no = |text: &str| {
        let text = &text[..text.floor_char_boundary(100)];
        unfit(format!("holds `{text}`, which is no {}", format!("{kind:?}").to_lowercase()))
    };
    match (kind, cell) {
        (Cql::Decimal, &Cell::Decimal(digits, scale)) => decimal(digits.into(), scale.into()),
        (Cql::Decimal, &Cell::Integer(number)) => decimal(number.into(), 0),
        (Cql::Decimal, Cell::Text(text)) => {
            let (digits, scale) =
                text.parse::<BigDecimal>().map_err(|_| no(text))?.into_bigint_and_scale();
            decimal(digits, scale.try_into().map_err(|_| no(text))?);
        }
        (Cql::Varint, Cell::Text(text)) => {
            out.extend(text.parse::<BigInt>().map_err(|_| no(text))?.to_signed_bytes_be());
        }
        (Cql::Varint, _) => {
            out.extend(BigInt::from(cell.integer::<i128>("varint")?).to_signed_bytes_be())
        }
        (Cql::TinyInt, _) => out.extend(cell.integer::<i8>("tinyint")?.to_be_bytes()),
        (Cql::SmallInt, _) => out.extend(cell.integer::<i16>("smallint")?.to_be_bytes()),
        (Cql::Int, _) => out.extend(cell.integer::<i32>("int")?.to_be_bytes()),
        (Cql::BigInt, _) => out.extend(cell.integer::<i64>("bigint")?.to_be_bytes()),
        (_, &Cell::Boolean(value)) => out.push(value.into()),
        (Cql::Float, Cell::Float(value)) => out.extend(value.to_be_bytes()),
        (_, &Cell::Float(value)) => out.extend(f64::from(value).to_be_bytes()),
        (_, Cell::Double(value)) => out.extend(value.to_be_bytes()),
        (Cql::Date, &Cell::Date(days)) => out.extend((days as u32 ^ 1 << 31).to_be_bytes()),
        (Cql::Timestamp, Cell::Timestamp(micros)) if micros % 1000 == 0 => {
            out.extend((micros / 1000).to_be_bytes());
        }
        (Cql::Timestamp, _) => {
            return Err(unfit(format!(
                "holds {}, and Cassandra keeps whole milliseconds. Cut it with \
                 date_trunc('millisecond', ...), or make the table's column bigint or text",
                cell::text(column, row)?
            )));
        }
        (Cql::Uuid | Cql::Timeuuid, Cell::Text(text)) => {
            out.extend(text.parse::<uuid::Uuid>().map_err(|_| no(text))?.as_bytes());
        }
        (Cql::Inet, Cell::Text(text)) => {
            // PostgreSQL spells a host's address with its full mask.
            let mask = if text.contains(':') { "/128" } else { "/32" };
            match text.strip_suffix(mask).unwrap_or(text).parse().map_err(|_| no(text))? {
                IpAddr::V4(address) => out.extend(address.octets()),
                IpAddr::V6(address) => out.extend(address.octets()),
            }
        }
        (Cql::Time, Cell::Text(text)) => {
            // The parser would drop a date or a zone, and turn a leap second into the one before.
            let is_plain = text.chars().all(|c| c.is_ascii_digit() || ":.".contains(c))
                && !text.contains(":60");
            let time: jiff::civil::Time =
                text.parse().ok().filter(|_| is_plain).ok_or_else(|| no(text))?;
            out.extend(
                (time.duration_since(jiff::civil::Time::MIN).as_nanos() as i64).to_be_bytes(),
            );
        }
        (_, Cell::Text(text)) => out.extend(text.as_bytes()),
        (_, Cell::Binary(bytes)) => out.extend(*bytes),
        _ => out.extend(cell::text(column, row)?.as_bytes()),
    }
    Ok(())
}
