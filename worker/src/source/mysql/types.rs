//! Which lake type each MySQL type becomes, and how it is selected.

use lakelift_crds::ValueType;
use mysql_common::constants::ColumnFlags;
use mysql_common::constants::ColumnType::*;
use mysql_common::packets::Column;

use super::Sql;
use crate::source::{Dialect, Reading, SourceColumn, Wire};
use crate::values::ColumnType;

/// A column as `information_schema` has it.
#[derive(Default)]
pub(super) struct Described {
    pub(super) name: String,
    /// As in `int`.
    pub(super) data_type: String,
    /// As in `int(10) unsigned`.
    pub(super) column_type: String,
    pub(super) precision: i32,
    pub(super) scale: i32,
    /// Empty unless it is known to hold text in that character set.
    pub(super) charset: String,
    pub(super) collation: String,
    pub(super) nullable: bool,
    pub(super) readable: bool,
}

/// Every character of these has a Unicode code point.
const CONVERTIBLE: [&str; 6] = ["", "utf8mb4", "utf8mb3", "utf8", "latin1", "binary"];

pub(super) fn column(column: Described) -> SourceColumn {
    let name = Sql.quote(&column.name);
    let cast = |sql: &str| format!("CAST({sql} AS CHAR)");
    let (data_type, unsigned) =
        (column.data_type.as_str(), column.column_type.contains("unsigned"));
    let huge = ValueType::Decimal { precision: 20, scale: 0 };
    let native = match data_type {
        "tinyint" | "year" => Some(ValueType::SmallInt),
        "smallint" if !unsigned => Some(ValueType::SmallInt),
        "int" if unsigned => Some(ValueType::BigInt),
        "smallint" | "mediumint" | "int" => Some(ValueType::Int),
        "bigint" => Some(if unsigned { huge } else { ValueType::BigInt }),
        "bit" if column.precision == 1 => Some(ValueType::Boolean),
        "bit" => Some(if column.precision == 64 { huge } else { ValueType::BigInt }),
        "float" => Some(ValueType::Float),
        "double" => Some(ValueType::Double),
        "decimal" => ValueType::decimal(column.precision, column.scale),
        "date" => Some(ValueType::Date),
        "datetime" => Some(ValueType::Timestamp),
        "timestamp" => Some(ValueType::TimestampTz),
        "binary" | "varbinary" | "vector" | "geometry" => Some(ValueType::Binary),
        _ if ["blob", "point", "linestring", "polygon", "collection"]
            .iter()
            .any(|end| data_type.ends_with(end)) =>
        {
            Some(ValueType::Binary)
        }
        _ => None,
    };
    let is_text = matches!(data_type, "char" | "varchar" | "enum" | "set" | "json")
        || data_type.ends_with("text");
    let value = if data_type == "bit" { format!("CAST({name} AS UNSIGNED)") } else { name.clone() };
    let text = match native {
        _ if is_text => lossless(&name, &column.charset),
        Some(ValueType::Binary) => name.clone(),
        // A float's own text has only six digits, and `double(8,2)` rounds its own.
        Some(ValueType::Float | ValueType::Double) => cast(&format!("{name} + 0e0")),
        _ => cast(&value),
    };
    let bound = match data_type {
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "decimal" | "year" => {
            Some(cast(&format!("{name} + 0")))
        }
        "date" | "datetime" | "timestamp" | "time" | "uuid" | "inet4" | "inet6" => {
            Some(format!("CONCAT('t:', {name})"))
        }
        "char" | "varchar" | "binary" | "varbinary" => {
            Some(format!("CONCAT('x:', CHARSET({name}), ':', HEX({name}))"))
        }
        // An enum sorts by its number but compares by its label, and the rest have no exact text.
        _ => None,
    };
    SourceColumn {
        natural: ColumnType::Value(native.unwrap_or(ValueType::String)),
        reading: native.map_or_else(
            || Reading::text(text.clone()),
            |_| Reading { sql: value, wire: Wire::Native, type_id: None },
        ),
        bytes: format!("CAST({name} AS BINARY)"),
        text,
        items: None,
        bound,
        stamp: column.collation,
        name: column.name,
        type_name: column.column_type,
        nullable: column.nullable,
        readable: column.readable,
    }
}

/// The server turns a character that Unicode lacks into `?`, with no error. Such a value is sent
/// as a byte that is not UTF-8, so that it is refused like any other that does not fit.
fn lossless(name: &str, charset: &str) -> String {
    if CONVERTIBLE.contains(&charset) {
        return name.into();
    }
    let converted = format!("CONVERT({name} USING utf8mb4)");
    let others = |text: &str| format!("CHAR_LENGTH(REPLACE({text}, '?', ''))");
    format!("IF({} <> {}, X'FF', CAST({converted} AS BINARY))", others(&converted), others(name))
}

/// A column of a query, as far as a result's metadata tells.
pub(super) fn of_result(sent: &Column) -> SourceColumn {
    const BINARY: u16 = 63;
    let (flags, is_binary) = (sent.flags(), sent.character_set() == BINARY);
    let unsigned = flags.contains(ColumnFlags::UNSIGNED_FLAG);
    let data_type = match sent.column_type() {
        MYSQL_TYPE_TINY => "tinyint",
        MYSQL_TYPE_SHORT => "smallint",
        MYSQL_TYPE_INT24 => "mediumint",
        MYSQL_TYPE_LONG => "int",
        MYSQL_TYPE_LONGLONG => "bigint",
        MYSQL_TYPE_YEAR => "year",
        MYSQL_TYPE_BIT => "bit",
        MYSQL_TYPE_FLOAT => "float",
        MYSQL_TYPE_DOUBLE => "double",
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => "decimal",
        MYSQL_TYPE_DATE => "date",
        MYSQL_TYPE_DATETIME => "datetime",
        MYSQL_TYPE_TIMESTAMP => "timestamp",
        MYSQL_TYPE_TIME => "time",
        MYSQL_TYPE_JSON => "json",
        MYSQL_TYPE_NULL => "text",
        _ if flags.intersects(ColumnFlags::ENUM_FLAG | ColumnFlags::SET_FLAG) => "enum",
        MYSQL_TYPE_STRING | MYSQL_TYPE_VAR_STRING => {
            if is_binary {
                "varbinary"
            } else {
                "varchar"
            }
        }
        _ => {
            if is_binary {
                "blob"
            } else {
                "text"
            }
        }
    };
    let scale = i32::from(sent.decimals());
    // A decimal's length counts its sign and its point.
    let marks =
        if data_type == "decimal" { i32::from(!unsigned) + i32::from(scale > 0) } else { 0 };
    column(Described {
        name: sent.name_str().into(),
        data_type: data_type.into(),
        column_type: format!("{data_type}{}", if unsigned { " unsigned" } else { "" }),
        precision: sent.column_length().min(1000) as i32 - marks,
        scale,
        nullable: true,
        readable: true,
        ..Described::default()
    })
}
