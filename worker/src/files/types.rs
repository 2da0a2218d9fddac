//! Guesses the type of a column of text, and parses it exactly.

use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field};
use lakelift_crds::{ValueType, task};

use super::Fault;
use super::spelling::{Spelling, Unsettled};
use crate::values::{Builders, ColumnType, Unfit, text};

/// The narrowest type that holds every value so far, and gives its text back.
#[derive(Clone, Default)]
pub(super) struct Guess {
    so_far: Option<ValueType>,
    /// The most digits before a decimal point.
    whole_digits: usize,
    /// What some values seem to be, and whether another value is plainly not that.
    unsettled: Option<Unsettled>,
    has_words: bool,
    has_other_than_dates: bool,
}

impl Guess {
    pub(super) fn add(&mut self, value: &str, spelling: Spelling) {
        use ValueType::*;
        let value = spelling.plain(value.trim());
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
        let unsettled =
            (own == String && !self.has_words).then(|| spelling.unsettled(&value)).flatten();
        self.unsettled = self.unsettled.or(unsettled);
        self.has_words |= own == String && (unsettled.is_none() || unsettled != self.unsettled);
        self.has_other_than_dates |= unsettled != Some(Unsettled::Date);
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

    pub(super) fn is_blank(&self) -> bool {
        self.so_far.is_none()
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

    /// What the values are, if an option must say how they are spelt.
    pub(super) fn unsettled(&self) -> Option<Unsettled> {
        let is_mixed = |own: &Unsettled| *own == Unsettled::Date && self.has_other_than_dates;
        self.unsettled.filter(|own| !self.has_words && !is_mixed(own))
    }
}

/// Whether a value after the sample would have left the guess as it is, given that it parses.
fn keeps_its_meaning(value: &str, guessed: ValueType) -> bool {
    let mut own = Guess::default();
    own.add(value, Spelling::default());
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
    let (data_type, mut spelling) = (field.data_type(), Spelling::of(spec));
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
        spelling.date_format.take_if(|_| !matches!(value_type, Date | Timestamp | TimestampTz));
        let plain =
            |text: &'a str| Some(spelling.plain(text.trim())).filter(|text| !text.is_empty());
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
    fn an_option_is_asked_for_only_where_every_value_has_one_odd_spelling() {
        use Unsettled::*;
        for (values, expected) in [
            ("1/2/26|31.12.2026 10:00", Some(Date)),
            ("31 Jan 2026|1-FEB-26|March 3, 2026 10:00", Some(Date)),
            ("9,50|12|-0,5", Some(Number)),
            ("9,50|n/a", None),
            ("1,2,3", None),
            ("9,50|1/2/26", None),
            ("12 May 2026 was sunny", None),
            ("1/2/26|7", None),
        ] {
            let mut guess = Guess::default();
            values.split('|').for_each(|value| guess.add(value, Spelling::default()));
            assert_eq!(guess.unsettled(), expected, "{values}");
        }
    }

    #[test]
    fn the_guess_holds_every_value() {
        let spelling = Spelling { date_format: Some("%d/%m/%Y"), has_decimal_comma: false };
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
            values.split('|').for_each(|value| guess.add(value, spelling));
            assert_eq!(guess.value_type().to_string(), expected, "{values}");
            for value in values.split('|').map(str::trim).filter(|value| !value.is_empty()) {
                let value = spelling.plain(value);
                assert!(
                    expected == "string" || keeps_its_meaning(&value, guess.value_type()),
                    "{value}"
                );
            }
        }
    }
}
