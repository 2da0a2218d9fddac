//! A table's columns: the types that it holds, their stored form, and how they may change.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, ListArray, MapArray, StructArray, new_null_array};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::schema::StructType;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Format;
use serde_json::{Value, json};

use crate::output::{exactly, lake_field};
use crate::{Result, internal};

/// The columns in the one spelling of each type that tables are read in.
pub(crate) fn held(fields: &Fields) -> Result<Fields> {
    fields.iter().map(|field| held_as(field.name(), field)).collect()
}

fn held_as(name: &str, field: &Field) -> Result<FieldRef> {
    let data_type = match lake_field(field)?.data_type() {
        &DataType::Decimal64(precision, scale) => DataType::Decimal128(precision, scale),
        DataType::List(item) => DataType::List(held_as("element", item)?),
        DataType::Struct(fields) => DataType::Struct(held(fields)?),
        DataType::Map(entries, _) => {
            let [key, value] = pair(entries)?;
            map_of(held_as("key", key)?, held_as("value", value)?)
        }
        other => other.clone(),
    };
    Ok(Arc::new(Field::new(name, data_type, true)))
}

/// Takes held columns. Hudi's types are Avro's, which has no `smallint`.
pub(crate) fn for_format(format: Format, fields: Fields) -> Fields {
    fn widened(field: &FieldRef) -> FieldRef {
        let data_type = match field.data_type() {
            DataType::Int16 => DataType::Int32,
            DataType::List(item) => DataType::List(widened(item)),
            DataType::Map(entries, sorted) => DataType::Map(widened(entries), *sorted),
            DataType::Struct(fields) => DataType::Struct(fields.iter().map(widened).collect()),
            other => other.clone(),
        };
        Arc::new(Field::clone(field).with_data_type(data_type))
    }
    if format == Format::Hudi { fields.iter().map(widened).collect() } else { fields }
}

/// The key and the value of a map's entries.
pub(crate) fn pair(entries: &Field) -> Result<&[FieldRef; 2]> {
    let fields = if let DataType::Struct(fields) = entries.data_type() { &fields[..] } else { &[] };
    fields.try_into().map_err(internal)
}

pub(crate) fn map_of(key: FieldRef, value: FieldRef) -> DataType {
    let key = Arc::new(Arc::unwrap_or_clone(key).with_nullable(false));
    DataType::Map(Arc::new(Field::new_struct("key_value", vec![key, value], false)), false)
}

/// Takes held columns, and gives Delta's `schemaString`.
pub(crate) fn to_text(fields: &Fields) -> Result<String> {
    Ok(spelt(&DataType::Struct(fields.clone()))?.to_string())
}

pub(crate) fn from_text(text: &str) -> Result<Fields> {
    let parsed: StructType = serde_json::from_str(text).map_err(internal)?;
    let schema: Schema = (&parsed).try_into_arrow().map_err(internal)?;
    held(schema.fields())
}

fn spelt(data_type: &DataType) -> Result<Value> {
    Ok(match data_type {
        DataType::List(item) => {
            json!({"type": "array", "elementType": spelt(item.data_type())?, "containsNull": true})
        }
        DataType::Map(entries, _) => {
            let [key, value] = pair(entries)?.each_ref().map(|own| spelt(own.data_type()));
            json!({"type": "map", "keyType": key?, "valueType": value?, "valueContainsNull": true})
        }
        DataType::Struct(fields) => {
            let mut names = HashSet::new();
            let field = |field: &FieldRef| {
                let (name, own) = (field.name(), spelt(field.data_type())?);
                if !names.insert(name.to_lowercase()) {
                    return Err(Reason::Unrepresentable.because(format!(
                        "column `{name}` differs from another only in case. Rename or exclude one"
                    )));
                }
                Ok(json!({"name": name, "type": own, "nullable": true, "metadata": {}}))
            };
            json!({"type": "struct", "fields": fields.iter().map(field).collect::<Result<Vec<_>>>()?})
        }
        DataType::Int16 => "short".into(),
        DataType::Int32 => "integer".into(),
        DataType::Int64 => "long".into(),
        DataType::Timestamp(_, None) => "timestamp_ntz".into(),
        DataType::Timestamp(..) => "timestamp".into(),
        other => shown(other).into(),
    })
}

/// As the manifest spells types.
pub(crate) fn shown(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "boolean".into(),
        DataType::Int16 => "smallint".into(),
        DataType::Int32 => "int".into(),
        DataType::Int64 => "bigint".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | DataType::Decimal128(precision, scale)
        | DataType::Decimal256(precision, scale) => format!("decimal({precision},{scale})"),
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => "string".into(),
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => "binary".into(),
        DataType::Date32 => "date".into(),
        DataType::Timestamp(_, None) => "timestamp".into(),
        DataType::Timestamp(..) => "timestamptz".into(),
        DataType::List(item) => format!("list<{}>", shown(item.data_type())),
        DataType::Struct(_) => "record".into(),
        DataType::Map(..) => "map".into(),
        other => other.to_string(),
    }
}

/// The same, with what records and maps hold.
pub(crate) fn shown_in_full(data_type: &DataType) -> String {
    let all = |fields: &Fields, show: fn(&Field) -> String| {
        fields.iter().map(|field| show(field)).collect::<Vec<_>>().join(", ")
    };
    match data_type {
        DataType::List(item) => format!("list<{}>", shown_in_full(item.data_type())),
        DataType::Struct(fields) => {
            let named = |own: &Field| format!("{}: {}", own.name(), shown_in_full(own.data_type()));
            format!("record<{}>", all(fields, named))
        }
        DataType::Map(entries, _) if let DataType::Struct(pair) = entries.data_type() => {
            format!("map<{}>", all(pair, |own| shown_in_full(own.data_type())))
        }
        other => shown(other),
    }
}

/// What a table's columns become when rows of other columns come in.
pub(crate) struct Evolved {
    /// The old ones in their order, and then the new.
    pub(crate) fields: Fields,
    /// Whether any has another type, so that no old file fits as it is.
    pub(crate) is_widened: bool,
}

/// The error says what changed, and does not name the table.
pub(crate) fn evolve(old: &Fields, new: &Fields) -> Result<Evolved, String> {
    let mut is_widened = false;
    let fields = evolve_fields(old, new, "", &mut is_widened)?;
    Ok(Evolved { fields, is_widened })
}

fn evolve_fields(old: &Fields, new: &Fields, at: &str, wider: &mut bool) -> Result<Fields, String> {
    let kept = old.iter().map(|own| {
        let path = format!("{at}{}", own.name());
        let (_, other) = new.find(own.name()).ok_or(format!("column `{path}` is gone"))?;
        evolve_field(own, other, &path, wider)
    });
    let added = new.iter().filter(|own| old.find(own.name()).is_none());
    kept.chain(added.cloned().map(Ok)).collect()
}

fn evolve_field(
    old: &Field,
    new: &Field,
    path: &str,
    wider: &mut bool,
) -> Result<FieldRef, String> {
    let data_type = match (old.data_type(), new.data_type()) {
        (DataType::Struct(old), DataType::Struct(new)) => {
            DataType::Struct(evolve_fields(old, new, &format!("{path}."), wider)?)
        }
        (DataType::List(old), DataType::List(new)) => {
            DataType::List(evolve_field(old, new, path, wider)?)
        }
        (DataType::Map(old, _), DataType::Map(new, _)) => {
            DataType::Map(evolve_field(old, new, path, wider)?, false)
        }
        (old, new) if old == new || widens(old, new) => {
            *wider |= old != new;
            new.clone()
        }
        (old, new) => {
            return Err(format!("column `{path}` was {} and is now {}", shown(old), shown(new)));
        }
    };
    Ok(Arc::new(old.clone().with_data_type(data_type)))
}

/// Whether every value of one type is a value of the other.
pub(crate) fn widens(old: &DataType, new: &DataType) -> bool {
    use DataType::*;
    let digits = |data_type: &DataType| match *data_type {
        Int8 => Some((3, 0)),
        Int16 => Some((5, 0)),
        Int32 => Some((10, 0)),
        Int64 => Some((19, 0)),
        Decimal128(precision, scale) => Some((precision as i8 - scale, scale)),
        _ => None,
    };
    match (old, new) {
        (Int8, Int16) | (Int8 | Int16, Int32) | (Int8 | Int16 | Int32, Int64) => true,
        (Float32, Float64) => true,
        (_, Decimal128(..)) => {
            digits(old).zip(digits(new)).is_some_and(|(old, new)| old.0 <= new.0 && old.1 <= new.1)
        }
        _ => false,
    }
}

pub(crate) fn changed(url: &str, what: &str) -> Failure {
    Reason::SchemaChanged.because(format!(
        "{url}: {what}, and a dataset follows only added and widened columns. Nothing was changed. \
         Keep it as it was, or move the folder away, and the next run makes it anew from all its input"
    ))
}

/// A file's column as the table has it now. `stored` is `field` with the names that files use.
pub(crate) fn conform(column: &ArrayRef, stored: &Field, field: &Field) -> Result<ArrayRef> {
    if column.data_type() == field.data_type() && stored.data_type() == field.data_type() {
        return Ok(column.clone());
    }
    let nulls = column.nulls().cloned();
    match (column.data_type(), stored.data_type(), field.data_type()) {
        (DataType::Struct(_), DataType::Struct(stored), DataType::Struct(fields)) => {
            let child = |(stored, field): (&FieldRef, &FieldRef)| match column
                .as_struct()
                .column_by_name(stored.name())
            {
                Some(child) => conform(child, stored, field),
                None => Ok(new_null_array(field.data_type(), column.len())),
            };
            let children = stored.iter().zip(fields).map(child).collect::<Result<_>>()?;
            Ok(Arc::new(StructArray::try_new(fields.clone(), children, nulls).map_err(internal)?))
        }
        (DataType::List(_), DataType::List(stored), DataType::List(item)) => {
            let list = column.as_list::<i32>();
            let (offsets, items) = (list.offsets().clone(), conform(list.values(), stored, item)?);
            Ok(Arc::new(ListArray::try_new(item.clone(), offsets, items, nulls).map_err(internal)?))
        }
        (DataType::Map(..), DataType::Map(stored, _), DataType::Map(entries, _)) => {
            let (map, stored, fields) = (column.as_map(), pair(stored)?, pair(entries)?);
            let keys = conform(map.keys(), &stored[0], &fields[0])?;
            let values = conform(map.values(), &stored[1], &fields[1])?;
            let pairs = StructArray::try_new(fields.to_vec().into(), vec![keys, values], None);
            let (pairs, offsets) = (pairs.map_err(internal)?, map.offsets().clone());
            let map = MapArray::try_new(entries.clone(), offsets, pairs, nulls, false);
            Ok(Arc::new(map.map_err(internal)?))
        }
        _ => exactly(column, field),
    }
}

#[cfg(test)]
mod tests {
    use DataType::*;

    use super::*;

    fn fields(columns: &[(&str, DataType)]) -> Fields {
        columns.iter().map(|(name, own)| Field::new(*name, own.clone(), true)).collect()
    }

    #[test]
    fn every_held_type_comes_back_from_its_text() {
        let text = |name: &str| Arc::new(Field::new(name, Utf8, true));
        let zoned = Timestamp(arrow_schema::TimeUnit::Second, Some("UTC".into()));
        let plain =
            [Boolean, Int8, Int32, Int64, Float32, Float64, Decimal64(9, 2), Binary, Date32];
        let nested =
            [List(text("item")), map_of(text("k"), text("v")), Struct([text("a b")].into())];
        let types = plain.into_iter().chain(nested).chain([zoned]);
        let all = types.enumerate().map(|(n, own)| Field::new(n.to_string(), own, false));
        let all = held(&all.collect()).unwrap();
        assert_eq!(from_text(&to_text(&all).unwrap()).unwrap(), all);
    }

    #[test]
    fn a_type_widens_only_if_no_value_can_change() {
        for (old, new, expected) in [
            (Int32, Int64, true),
            (Int64, Int32, false),
            (Int64, Decimal128(19, 0), true),
            (Int64, Decimal128(20, 2), false),
            (Int64, Float64, false),
            (Decimal128(10, 2), Decimal128(12, 4), true),
            (Decimal128(10, 2), Decimal128(10, 3), false),
            (Decimal128(10, 2), Decimal128(20, 1), false),
            (Int32, Utf8, false),
        ] {
            assert_eq!(widens(&old, &new), expected, "{old} to {new}");
        }
    }

    #[test]
    fn a_change_inside_a_record_is_named_by_its_path() {
        let lines = |inner| fields(&[("lines", DataType::new_list(Struct(fields(inner)), true))]);
        let (old, more) = (lines(&[("n", Int32)]), lines(&[("note", Utf8), ("n", Int64)]));
        let evolved = evolve(&old, &more).unwrap();
        assert_eq!(evolved.fields, lines(&[("n", Int64), ("note", Utf8)]));
        assert!(evolved.is_widened);
        assert_eq!(evolve(&more, &old).err().unwrap(), "column `lines.note` is gone");
        let text = evolve(&old, &lines(&[("n", Utf8)])).err().unwrap();
        assert_eq!(text, "column `lines.n` was int and is now string");
    }
}
