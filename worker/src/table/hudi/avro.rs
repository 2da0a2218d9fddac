//! A table's columns as the Avro schema that Hudi keeps.

use arrow_schema::{DataType, Fields};
use lakelift_crds::report::Reason;
use serde_json::{Value, json};

use crate::Result;
use crate::table::schema::{pair, shown};

/// A table's name from its folder, as Avro and the catalogs take it.
pub(super) fn table_name(folder: &str) -> String {
    folder.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
}

/// Takes held columns.
pub(super) fn schema(folder: &str, fields: &Fields) -> Result<String> {
    let name = table_name(folder);
    Ok(record(&format!("{name}_record"), &format!("hoodie.{name}"), fields)?.to_string())
}

fn record(name: &str, namespace: &str, fields: &Fields) -> Result<Value> {
    let mut spelt = Vec::new();
    for field in fields {
        let own = field.name();
        let is_name = own.starts_with(|c: char| !c.is_ascii_digit())
            && own.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_name || own.starts_with("_hoodie_") {
            return Err(Reason::Unrepresentable.because(format!(
                "column `{own}`: Hudi takes names of ASCII letters, digits and `_` that start with \
                 no digit and not with `_hoodie_`. Rename it in SQL, or use format: delta"
            )));
        }
        let data_type = nullable(own, &format!("{namespace}.{name}"), field.data_type())?;
        spelt.push(json!({"name": own, "type": data_type, "default": null}));
    }
    Ok(json!({"type": "record", "name": name, "namespace": namespace, "fields": spelt}))
}

fn nullable(name: &str, namespace: &str, data_type: &DataType) -> Result<Value> {
    let logical = |stored: &str, meaning: &str| json!({"type": stored, "logicalType": meaning});
    let spelt = match data_type {
        DataType::Int64 => "long".into(),
        DataType::Binary => "bytes".into(),
        DataType::Date32 => logical("int", "date"),
        DataType::Timestamp(_, None) => logical("long", "local-timestamp-micros"),
        DataType::Timestamp(..) => logical("long", "timestamp-micros"),
        &DataType::Decimal128(precision, scale) => json!({
            "type": "fixed",
            "name": "fixed",
            "namespace": format!("{namespace}.{name}"),
            "size": decimal_bytes(precision),
            "logicalType": "decimal",
            "precision": precision,
            "scale": scale,
        }),
        DataType::List(item) => {
            json!({"type": "array", "items": nullable(name, namespace, item.data_type())?})
        }
        DataType::Struct(fields) => record(name, namespace, fields)?,
        DataType::Map(entries, _) => match pair(entries)? {
            [key, value] if *key.data_type() == DataType::Utf8 => {
                json!({"type": "map", "values": nullable(name, namespace, value.data_type())?})
            }
            _ => {
                let message = format!("column `{name}`: Hudi's maps have keys of text. Cast them");
                return Err(Reason::Unrepresentable.because(message));
            }
        },
        other => shown(other).into(),
    };
    Ok(json!(["null", spelt]))
}

/// The fewest that hold so many digits and a sign.
pub(super) fn decimal_bytes(precision: u8) -> i32 {
    ((10u128.pow(precision.into()) - 1).ilog2() as i32 + 2 + 7) / 8
}
