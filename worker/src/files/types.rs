//! Guesses the type of a column of text, and parses it exactly.

use std::borrow::Cow;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field};
use jiff::fmt::strtime;
use lakelift_crds::{ValueType, task};

use super::Fault;
use crate::values::{Builders, ColumnType, Unfit, text};

/// The narrowest type that holds every value so far, and gives its text back.
#[derive(Clone, Default)]
pub(super) struct Guess {
    so_far: Option<ValueType>,
    /// The most digits before a decimal point.
    whole_digits: usize,
    has_other_than_odd_dates: bool,
}

impl Guess {
    pub(super) fn add(&mut self, value: &str, date_format: Option<&str>) {
        use ValueType::*;
        let value = iso(value.trim(), date_format);
        if value.is_empty() {
            return;
        }
        let own = self.number(&value).unwrap_or_else(|| {
            let bytes = value.as_bytes();
            match (text::timestamp(bytes, true), value.get(11..)) {
                (Some(_), None) => Date,
                (Some(_), Some(time)) if time.contains(['Z', 'z', '+', '-']) => TimestampTz,
                (Some(_), _) => Timestamp,
                _ if ["true", "false"].iter().any(|word| value.eq_ignore_ascii_case(word)) => {
                    Boolean
                }
                _ => String,
            }
        });
        self.has_other_than_odd_dates |= own != String || !looks_like_a_date(&value);
        self.so_far = Some(match (self.so_far.unwrap_or(own), own) {
            (Decimal { scale: a, .. }, Decimal { scale: b, .. }) => {
                Decimal { precision: 38, scale: a.max(b) }
            }
            (a, b) if a == b => a,
            (BigInt, wider @ (Decimal { .. } | Double))
            | (wider @ (Decimal { .. } | Double), BigInt) => wider,
            (Decimal { .. }, Double) | (Double, Decimal { .. }) => Double,
            (Date, Timestamp) | (Timestamp, Date) => Timestamp,
            _ => String,
        });
    }

    /// A code such as `007` or `+15551234` is no number.
    fn number(&mut self, value: &str) -> Option<ValueType> {
        let unsigned = value.strip_prefix('-').unwrap_or(value);
        let (digits, exponent) = unsigned.split_once(['e', 'E']).unzip();
        let digits = digits.unwrap_or(unsigned);
        let (whole, places) = digits.split_once('.').unwrap_or((digits, ""));
        let is_plain = whole.bytes().chain(places.bytes()).all(|byte| byte.is_ascii_digit());
        if !is_plain || whole.is_empty() || whole.len() > 1 && whole.starts_with('0') {
            return None;
        }
        self.whole_digits = self.whole_digits.max(whole.len());
        match exponent {
            // With no sign, as in `12e45`, it is more likely part of a hash.
            Some(exponent) => (exponent.starts_with(['+', '-']) && value.parse::<f64>().is_ok())
                .then_some(ValueType::Double),
            None if value.parse::<i64>().is_ok() => Some(ValueType::BigInt),
            None => (1..=38)
                .contains(&places.len())
                .then_some(ValueType::Decimal { precision: 38, scale: places.len() as u8 }),
        }
    }

    pub(super) fn value_type(&self) -> ValueType {
        match self.so_far.unwrap_or(ValueType::String) {
            ValueType::Decimal { scale, .. } => match self.whole_digits + usize::from(scale) {
                // With room for larger values after the sample.
                ..=12 => ValueType::Decimal { precision: 18, scale },
                13..=38 => ValueType::Decimal { precision: 38, scale },
                _ => ValueType::String,
            },
            other => other,
        }
    }

    pub(super) fn is_dates_of_unknown_spelling(&self) -> bool {
        self.so_far.is_some() && !self.has_other_than_odd_dates
    }
}

/// As `31/12/2026`, `2026.12.31` or `1/2/26`, with or without a time.
fn looks_like_a_date(value: &str) -> bool {
    let date = value.split(' ').next().unwrap_or(value);
    ['/', '.', '-'].into_iter().any(|sign| {
        let length = |part: &str| {
            if part.bytes().all(|byte| byte.is_ascii_digit()) { part.len() } else { 0 }
        };
        match date.split(sign).map(length).collect::<Vec<_>>()[..] {
            [4, 1..=2, 1..=2] | [1..=2, 1..=2, 4] => true,
            [1..=2, 1..=2, 2] => sign == '/',
            _ => false,
        }
    })
}

/// Spells a date or time in ISO 8601, if it has the format.
fn iso<'a>(value: &'a str, format: Option<&str>) -> Cow<'a, str> {
    let respelt = format.and_then(|format| strtime::parse(format, value).ok()).and_then(|time| {
        // `%Y` takes `26` for the year 26.
        time.year().filter(|&year| year >= 100 || value.contains(&format!("{year:04}")))?;
        Some(match (time.offset(), time.hour()) {
            (Some(_), _) => time.to_timestamp().ok()?.to_string(),
            (None, Some(_)) => time.to_datetime().ok()?.to_string(),
            (None, None) => time.to_date().ok()?.to_string(),
        })
    });
    respelt.map_or(value.into(), Cow::Owned)
}

/// Whether a value after the sample would have left the guess as it is, given that it parses.
fn keeps_its_meaning(value: &str, guessed: ValueType) -> bool {
    let mut own = Guess::default();
    own.add(value, None);
    match (guessed, own.so_far) {
        (_, Some(ValueType::String)) => false,
        (ValueType::Boolean | ValueType::Date | ValueType::TimestampTz, own) => {
            own == Some(guessed)
        }
        (_, own) => own != Some(ValueType::TimestampTz),
    }
}

/// The engine computes with decimals of 128 bits.
pub(super) fn engine_type(value_type: ValueType) -> DataType {
    match ColumnType::Value(value_type).arrow() {
        DataType::Decimal64(precision, scale) => DataType::Decimal128(precision, scale),
        other => other,
    }
}

/// Takes a type that `engine_type` gave. A failure has the place of the value.
pub(super) fn parse<'a>(
    texts: impl Iterator<Item = Option<&'a str>>,
    field: &Field,
    spec: &task::Files,
) -> Result<ArrayRef, (usize, Fault)> {
    use ValueType::*;
    let (data_type, date_format) = (field.data_type(), spec.date_format.as_deref());
    let value_type = match *data_type {
        DataType::Decimal128(precision, scale) => Decimal { precision, scale: scale as u8 },
        _ => [Boolean, SmallInt, Int, BigInt, Float, Double, Binary, Date, Timestamp, TimestampTz]
            .into_iter()
            .find(|&candidate| engine_type(candidate) == *data_type)
            .unwrap_or(String),
    };
    let unfit = |row, value: &str| {
        (row, format!("holds {value}, which is no {value_type}. Give its type in columnTypes"))
    };
    let mut builders = Builders::new([ColumnType::Value(value_type)]);
    if matches!(value_type, String | Binary) {
        builders.columns[0].extend_parsed(texts.map(|text| text.map(str::as_bytes)));
    } else {
        let format = date_format.filter(|_| matches!(value_type, Date | Timestamp | TimestampTz));
        let plain = |text: &'a str| Some(iso(text.trim(), format)).filter(|text| !text.is_empty());
        let texts: Vec<_> = texts.map(|text| text.and_then(plain)).collect();
        let is_guessed = !spec.column_types.contains_key(field.name());
        for (row, text) in texts.iter().enumerate().filter(|_| is_guessed) {
            if let Some(text) = text.as_ref().filter(|text| !keeps_its_meaning(text, value_type)) {
                return Err(unfit(row, &format!("`{:.60}`", text.escape_debug().to_string())));
            }
        }
        builders.columns[0]
            .extend_parsed(texts.iter().map(|text| text.as_deref().map(str::as_bytes)));
    }
    let batch = builders.finish().map_err(|failure| (0, failure.message))?;
    match batch.faults.first() {
        Some(fault) => {
            let value = if let Unfit::Value(value) = &fault.unfit { value } else { "a value" };
            Err(unfit(fault.row, value))
        }
        None => {
            arrow_cast::cast(&batch.columns[0], data_type).map_err(|error| (0, error.to_string()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guess_holds_every_value() {
        for (values, expected) in [
            ("1|-20| 3 |", "bigint"),
            ("1|007", "string"),
            ("+15551234", "string"),
            ("12e45", "string"),
            ("99999999999999999999", "string"),
            ("1|2.50|0.125", "decimal(18,3)"),
            ("123456789012345678|0.5", "decimal(38,1)"),
            ("1|2.5|1e-7", "double"),
            ("TRUE|false", "boolean"),
            ("2026-01-31|31/12/2026", "date"),
            ("2026-01-31|2026-01-31 10:00:00", "timestamp"),
            ("2026-01-31T10:00:00Z|2026-01-31 10:00:00+09:00", "timestamptz"),
            ("2026-01-31T10:00:00Z|2026-01-31 10:00:00", "string"),
            ("1/2/26", "string"),
            ("", "string"),
        ] {
            let mut guess = Guess::default();
            values.split('|').for_each(|value| guess.add(value, Some("%d/%m/%Y")));
            assert_eq!(guess.value_type().to_string(), expected, "{values}");
            for value in values.split('|').map(str::trim).filter(|value| !value.is_empty()) {
                let value = iso(value, Some("%d/%m/%Y"));
                assert!(
                    expected == "string" || keeps_its_meaning(&value, guess.value_type()),
                    "{value}"
                );
            }
        }
    }
}
