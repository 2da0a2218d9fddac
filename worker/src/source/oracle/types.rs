//! Which lake type each Oracle type becomes, and how it is selected.

use lakelift_crds::ValueType;
use oracledb::Metadata;

use super::Sql;
use crate::source::{Dialect, Reading, SourceColumn, Wire};
use crate::values::ColumnType;

/// The format of a date as a bound, with the sign of its year.
pub(super) const DATE: &str = "SYYYY-MM-DD HH24:MI:SS";

/// A column as `ALL_TAB_COLUMNS` has it.
pub(super) fn column(
    name: &str,
    data_type: &str,
    precision: Option<i32>,
    scale: Option<i32>,
    nullable: bool,
) -> SourceColumn {
    let column = Sql.quote(name);
    let family = data_type.split(['(', ' ']).next().unwrap_or_default();
    let zoned = data_type.ends_with("TIME ZONE");
    let natural = match (family, precision, scale) {
        ("NUMBER", Some(..=18), Some(0)) => ValueType::BigInt,
        // `INTEGER` is `NUMBER(*,0)`, with the greatest precision.
        ("NUMBER", precision, Some(scale)) => {
            ValueType::decimal(precision.unwrap_or(38), scale).unwrap_or(ValueType::String)
        }
        ("BINARY_FLOAT", ..) => ValueType::Float,
        ("BINARY_DOUBLE", ..) => ValueType::Double,
        ("BOOLEAN", ..) => ValueType::Boolean,
        ("TIMESTAMP", ..) if zoned => ValueType::TimestampTz,
        ("DATE" | "TIMESTAMP", ..) => ValueType::Timestamp,
        _ if matches!(family, "RAW" | "BLOB") || data_type == "LONG RAW" => ValueType::Binary,
        _ => ValueType::String,
    };
    let value = match family {
        "TIMESTAMP" if zoned => format!("SYS_EXTRACT_UTC({column})"),
        "NUMBER" | "FLOAT" | "BINARY_FLOAT" | "BINARY_DOUBLE" | "BOOLEAN" | "DATE"
        | "TIMESTAMP" => column.clone(),
        "CHAR" | "NCHAR" | "VARCHAR2" | "NVARCHAR2" | "CLOB" | "NCLOB" | "LONG" | "RAW"
        | "BLOB" | "UROWID" => column.clone(),
        "INTERVAL" => format!("TO_CHAR({column})"),
        "ROWID" => format!("ROWIDTOCHAR({column})"),
        "JSON" => format!("JSON_SERIALIZE({column} RETURNING CLOB)"),
        "XMLTYPE" => format!("XMLSERIALIZE(CONTENT {column} AS CLOB)"),
        "VECTOR" => format!("FROM_VECTOR({column} RETURNING CLOB)"),
        // Objects and collections.
        _ => format!("CASE WHEN {column} IS NOT NULL THEN JSON_ARRAY({column} RETURNING CLOB) END"),
    };
    let era = |format: &str| {
        format!("REPLACE(TO_CHAR({value}, 'YYYY-MM-DD HH24:MI:SS{format} BC'), ' AD')")
    };
    let text = match family {
        "DATE" => era(""),
        "TIMESTAMP" => era(".FF9"),
        _ if matches!(natural, ValueType::String | ValueType::Binary) => value.clone(),
        _ => format!("TO_CHAR({column})"),
    };
    let bound = match family {
        "NUMBER" | "FLOAT" => Some(column.clone()),
        "DATE" => Some(format!("'d:' || TO_CHAR({column}, '{DATE}')")),
        "TIMESTAMP" if !zoned => Some(format!("'t:' || TO_CHAR({column}, '{DATE}.FF9')")),
        "CHAR" | "VARCHAR2" => Some(format!("'s:' || RAWTOHEX(UTL_RAW.CAST_TO_RAW({column}))")),
        "RAW" => Some(format!("'x:' || RAWTOHEX({column})")),
        _ => None,
    };
    SourceColumn {
        name: name.into(),
        type_name: match (family, precision, scale) {
            ("NUMBER", Some(precision), Some(scale)) => format!("NUMBER({precision},{scale})"),
            _ => data_type.into(),
        },
        nullable,
        // A BFILE is a path on the server, and no value of the database's.
        readable: family != "BFILE",
        natural: ColumnType::Value(natural),
        reading: Reading { sql: value, wire: Wire::Native, type_id: None },
        bytes: format!("UTL_RAW.CAST_TO_RAW({text})"),
        text,
        items: None,
        bound,
        stamp: String::new(),
    }
}

/// A column of a query. There, a number with no precision may have any scale.
pub(super) fn of_result(sent: &Metadata) -> SourceColumn {
    const ANY_SCALE: i8 = -127;
    let exact = sent.precision() > 0 && sent.scale() != ANY_SCALE;
    let (precision, scale) =
        (exact.then_some(sent.precision().into()), exact.then_some(sent.scale().into()));
    column(sent.name(), &sent.data_type(), precision, scale, true)
}
