//! Which lake type each PostgreSQL type becomes, and how it is selected.

use std::collections::HashMap;

use lakelift_crds::ValueType;

use super::Sql;
use crate::source::{Dialect, Reading, SourceColumn, Wire};
use crate::values::ColumnType;

/// A row of `pg_type`.
#[derive(Clone, Default)]
pub(super) struct Type {
    /// A domain's base type and its modifier.
    pub(super) base: Option<(u32, i32)>,
    /// An array's items.
    pub(super) item: Option<u32>,
    /// A hash of an enum's labels.
    pub(super) labels: String,
}

pub(super) struct Types {
    pub(super) by_id: HashMap<u32, Type>,
    /// The decimal places of `money`, which depend on the server's locale.
    pub(super) money_scale: i32,
}

/// A column as the catalog has it.
pub(super) struct Attribute {
    pub(super) name: String,
    pub(super) type_name: String,
    pub(super) type_id: u32,
    pub(super) modifier: i32,
    pub(super) nullable: bool,
    pub(super) readable: bool,
    pub(super) number: String,
}

const BOOL: u32 = 16;
const BYTEA: u32 = 17;
const NAME: u32 = 19;
const INT8: u32 = 20;
const INT2: u32 = 21;
const INT4: u32 = 23;
const TEXT: u32 = 25;
const OID: u32 = 26;
const JSON: u32 = 114;
const FLOAT4: u32 = 700;
const FLOAT8: u32 = 701;
const MONEY: u32 = 790;
const BPCHAR: u32 = 1042;
const VARCHAR: u32 = 1043;
const DATE: u32 = 1082;
const TIMESTAMP: u32 = 1114;
const TIMESTAMPTZ: u32 = 1184;
const NUMERIC: u32 = 1700;
const UUID: u32 = 2950;

impl Types {
    pub(super) fn column(&self, attribute: Attribute) -> SourceColumn {
        let (outer, modifier) = self.base(attribute.type_id, attribute.modifier);
        let item = self.item(outer).map(|item| self.base(item, modifier));
        // An array of a domain over an array has no flat form, and stays text.
        let item = item.filter(|(item, _)| self.item(*item).is_none());
        let (scalar, modifier) = item.unwrap_or((outer, modifier));
        let (value_type, wire, cast) = self.scalar(scalar, modifier);

        let name = Sql.quote(&attribute.name);
        let brackets = if item.is_some() { "[]" } else { "" };
        let reading = match cast {
            Some(cast) => Reading { sql: format!("{name}::{cast}{brackets}"), wire, type_id: None },
            None => Reading { sql: name.clone(), wire, type_id: Some(outer) },
        };
        let text = match outer {
            // A cast to text would drop the padding.
            BPCHAR => name.clone(),
            MONEY => format!("{name}::numeric::text"),
            _ => format!("{name}::text"),
        };
        let items = match scalar {
            BPCHAR => name.clone(),
            MONEY => format!("{name}::numeric[]::text[]"),
            _ => format!("{name}::text[]"),
        };
        let items = format!(
            "CASE WHEN array_lower({name}, 1) <> 1 THEN '' ELSE array_to_json({items})::text END"
        );
        let labels = self.by_id.get(&scalar).map_or("", |found| &found.labels);
        SourceColumn {
            natural: if item.is_some() {
                ColumnType::List(value_type)
            } else {
                ColumnType::Value(value_type)
            },
            reading,
            bytes: format!("pg_catalog.convert_to({text}::text, pg_catalog.getdatabaseencoding())"),
            text,
            items: item.map(|_| items),
            bound: Some(format!("{name}::text")),
            stamp: format!("{}{labels}", attribute.number),
            name: attribute.name,
            type_name: attribute.type_name,
            nullable: attribute.nullable,
            readable: attribute.readable,
        }
    }

    /// The lake's type, the form in which values arrive, and the cast that gives that form.
    fn scalar(&self, type_id: u32, modifier: i32) -> (ValueType, Wire, Option<&'static str>) {
        let native = |value_type| (value_type, Wire::Native, None);
        let as_text = (ValueType::String, Wire::Text, Some("text"));
        match type_id {
            BOOL => native(ValueType::Boolean),
            INT2 => native(ValueType::SmallInt),
            INT4 => native(ValueType::Int),
            INT8 => native(ValueType::BigInt),
            OID => (ValueType::BigInt, Wire::Native, Some("int8")),
            FLOAT4 => native(ValueType::Float),
            FLOAT8 => native(ValueType::Double),
            NUMERIC if modifier >= 4 => {
                // The scale is a signed number of eleven bits.
                let (precision, scale) = ((modifier - 4) >> 16, ((modifier - 4) << 21) >> 21);
                ValueType::decimal(precision, scale).map_or(as_text, native)
            }
            MONEY => ValueType::decimal(19, self.money_scale)
                .map_or(as_text, |decimal| (decimal, Wire::Native, Some("numeric"))),
            TEXT | VARCHAR | BPCHAR | NAME | JSON => native(ValueType::String),
            BYTEA => native(ValueType::Binary),
            DATE => native(ValueType::Date),
            TIMESTAMP => native(ValueType::Timestamp),
            TIMESTAMPTZ => native(ValueType::TimestampTz),
            UUID => (ValueType::String, Wire::Uuid, None),
            _ => as_text,
        }
    }

    /// Looks through domains.
    fn base(&self, type_id: u32, modifier: i32) -> (u32, i32) {
        match self.by_id.get(&type_id).and_then(|found| found.base) {
            Some((base, own)) => self.base(base, if own == -1 { modifier } else { own }),
            None => (type_id, modifier),
        }
    }

    fn item(&self, type_id: u32) -> Option<u32> {
        self.by_id.get(&type_id)?.item
    }
}
