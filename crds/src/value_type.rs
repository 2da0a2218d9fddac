//! The types that a single value can have in the lake.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::did_you_mean;

/// A type that Spark, DuckDB and pyarrow all read from Parquet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum ValueType {
    Boolean,
    SmallInt,
    Int,
    BigInt,
    Float,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
    },
    String,
    Binary,
    Date,
    /// A date and time with no zone, in microseconds.
    Timestamp,
    /// An instant, in microseconds.
    TimestampTz,
}

const NAMES: [(&str, ValueType); 11] = [
    ("boolean", ValueType::Boolean),
    ("smallint", ValueType::SmallInt),
    ("int", ValueType::Int),
    ("bigint", ValueType::BigInt),
    ("float", ValueType::Float),
    ("double", ValueType::Double),
    ("string", ValueType::String),
    ("binary", ValueType::Binary),
    ("date", ValueType::Date),
    ("timestamp", ValueType::Timestamp),
    ("timestamptz", ValueType::TimestampTz),
];

impl ValueType {
    /// The narrowest decimal that holds every value of SQL's `numeric(precision, scale)`, whose
    /// scale may be negative or above its precision. `None` beyond the 38 digits that readers take.
    pub fn decimal(precision: i32, scale: i32) -> Option<Self> {
        let precision =
            if scale < 0 { precision.checked_sub(scale)? } else { precision.max(scale) };
        let (precision, scale) = (precision.try_into().ok()?, scale.max(0).try_into().ok()?);
        (1..=38).contains(&precision).then_some(Self::Decimal { precision, scale })
    }
}

impl FromStr for ValueType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.to_lowercase().replace(' ', "");
        if let Some(arguments) = name.strip_prefix("decimal") {
            let decimal = || {
                let inner = arguments.strip_prefix('(')?.strip_suffix(')')?;
                let (precision, scale) = inner.split_once(',').unwrap_or((inner, "0"));
                let (precision, scale) = (precision.parse().ok()?, scale.parse().ok()?);
                Self::decimal(precision, scale).filter(|_| (0..=precision).contains(&scale))
            };
            return decimal().ok_or_else(|| {
                format!(
                    "`{text}` is not a decimal type; write it as `decimal(18,4)`, \
                     with at most 38 digits and a scale no greater than that"
                )
            });
        }
        NAMES.iter().find(|(known, _)| *known == name).map(|(_, found)| *found).ok_or_else(|| {
            let known = NAMES.iter().map(|(known, _)| *known).chain(["decimal(P,S)"]);
            format!("there is no type `{text}`; {}", did_you_mean(&name, known))
        })
    }
}

impl fmt::Display for ValueType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Decimal { precision, scale } = self {
            return write!(f, "decimal({precision},{scale})");
        }
        f.write_str(NAMES.iter().find(|(_, known)| known == self).map_or("", |(name, _)| name))
    }
}

impl From<ValueType> for String {
    fn from(value: ValueType) -> Self {
        value.to_string()
    }
}

impl TryFrom<String> for ValueType {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
