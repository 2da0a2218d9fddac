//! Sizes, core counts and durations, written as Kubernetes writes them.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

const BYTE_UNITS: [(&str, u64); 8] = [
    ("Ti", 1 << 40),
    ("Gi", GIB),
    ("Mi", MIB),
    ("Ki", KIB),
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1_000),
];

/// A whole number, or text with a unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Quantity {
    Number(i64),
    Text(String),
}

impl Quantity {
    /// Reads a size such as `512Mi`.
    pub fn bytes(&self) -> Result<u64, String> {
        let text = self.to_string();
        let (number, unit) = split(&text);
        if unit == "m" {
            return Err(format!(
                "`{text}` means thousandths of a byte to Kubernetes; write `{number}Mi`"
            ));
        }
        let factor = BYTE_UNITS.iter().find(|(name, _)| *name == unit).map(|(_, factor)| *factor);
        factor
            .or(unit.is_empty().then_some(1))
            .and_then(|factor| scaled(number, factor))
            .ok_or_else(|| format!("`{text}` is not a size; write it as `512Mi` or `8Gi`"))
    }

    /// Reads a core count such as `4` or `500m`, in thousandths of a core.
    pub fn millicores(&self) -> Result<u64, String> {
        let text = self.to_string();
        match split(&text) {
            (number, "") => scaled(number, 1000),
            (number, "m") => scaled(number, 1),
            _ => None,
        }
        .filter(|&millicores| millicores > 0)
        .ok_or_else(|| format!("`{text}` is not a number of cores; write it as `4` or `500m`"))
    }

    /// The shortest exact spelling of a size.
    pub fn from_bytes(bytes: u64) -> Self {
        let unit = BYTE_UNITS.iter().find(|(_, factor)| bytes.is_multiple_of(*factor));
        Self::Text(unit.map_or(bytes.to_string(), |(name, size)| format!("{}{name}", bytes / size)))
    }
}

/// Reads a duration such as `90s`, `5m` or `1h30m`.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    text.parse::<jiff::SignedDuration>()
        .ok()
        .and_then(|signed| Duration::try_from(signed).ok())
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| format!("`{text}` is not a duration; write it as `90s`, `5m` or `1h30m`"))
}

/// Reads a duration that may count days, as `7d`, and may be `0s`.
pub(crate) fn window(text: &str) -> Result<Duration, String> {
    let days = jiff::SpanRelativeTo::days_are_24_hours();
    (text.parse::<jiff::Span>().and_then(|span| span.to_duration(days)).ok())
        .and_then(|signed| Duration::try_from(signed).ok())
        .ok_or_else(|| format!("`{text}` is not a duration; write it as `10m`, `36h` or `7d`"))
}

fn split(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()))
}

/// A decimal number times a factor, rounded up as Kubernetes rounds.
fn scaled(number: &str, factor: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let value = digits.checked_mul(factor.into())?.div_ceil(divisor);
    i64::try_from(value).ok()?.try_into().ok()
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => Ok(Self::Text(text)),
            other => other.as_i64().map(Self::Number).ok_or_else(|| {
                de::Error::custom(format!(
                    "Kubernetes takes a whole number or text here, not `{other}`; \
                     write it with a unit, as `500m` or `512Mi`"
                ))
            }),
        }
    }
}

impl JsonSchema for Quantity {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 32})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Quantity {
        Quantity::Text(text.into())
    }

    #[test]
    fn sizes_read_as_kubernetes_reads_them() {
        assert_eq!(text("512Mi").bytes(), Ok(536_870_912));
        assert_eq!(text("1.5Gi").bytes(), Ok(1_610_612_736));
        assert_eq!(text("2G").bytes(), Ok(2_000_000_000));
        assert_eq!(Quantity::Number(4096).bytes(), Ok(4096));
    }

    #[test]
    fn half_a_byte_is_refused_with_the_size_that_was_meant() {
        assert!(text("512m").bytes().unwrap_err().ends_with("write `512Mi`"));
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for bad in ["", "Gi", "8GB", "8g", "-1Gi", "1.2.3", "8 Gi", "99999999999999Ti"] {
            assert!(text(bad).bytes().unwrap_err().contains("is not a size"), "{bad}");
        }
    }

    #[test]
    fn cores_may_be_fractions_but_not_zero() {
        assert_eq!(text("500m").millicores(), Ok(500));
        assert_eq!(text("1.5").millicores(), Ok(1500));
        assert_eq!(Quantity::Number(4).millicores(), Ok(4000));
        assert!(Quantity::Number(0).millicores().unwrap_err().contains("number of cores"));
    }

    #[test]
    fn a_size_reads_back_from_its_spelling() {
        assert_eq!(Quantity::from_bytes(1536 * MIB), text("1536Mi"));
        for bytes in [1, 1000, 1025, GIB, 2_000_000_000] {
            assert_eq!(Quantity::from_bytes(bytes).bytes(), Ok(bytes));
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!(duration("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(duration("500ms"), Ok(Duration::from_millis(500)));
        for bad in ["5", "0s", "-5m", "soon"] {
            assert!(duration(bad).unwrap_err().contains("is not a duration"), "{bad}");
        }
    }
}
