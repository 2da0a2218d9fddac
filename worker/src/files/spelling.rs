//! Dates and numbers as people spell them in text.

use std::borrow::Cow;

use jiff::fmt::strtime;
use lakelift_crds::task;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

#[derive(Clone, Copy, Default)]
pub(super) struct Spelling<'a> {
    pub(super) date_format: Option<&'a str>,
    pub(super) has_decimal_comma: bool,
}

/// What a value seems to be, in a spelling that an option would have to settle.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unsettled {
    Date,
    Number,
}

impl<'a> Spelling<'a> {
    pub(super) fn of(spec: &'a task::Files) -> Self {
        Self { date_format: spec.date_format.as_deref(), has_decimal_comma: spec.has_decimal_comma }
    }

    /// Spells a date or time in ISO 8601, and a number with a point.
    pub(super) fn plain<'v>(self, value: &'v str) -> Cow<'v, str> {
        if let Some(iso) = self.date_format.and_then(|format| iso(value, format)) {
            return iso.into();
        }
        match self.has_decimal_comma {
            true if has_fraction(value, ',') => value.replace(',', ".").into(),
            // There, a point marks thousands.
            true if has_fraction(value, '.') => format!("{value} (with a point)").into(),
            _ => value.into(),
        }
    }

    pub(super) fn unsettled(self, value: &str) -> Option<Unsettled> {
        if is_date_in_digits(value) || is_date_in_words(value) {
            return Some(Unsettled::Date);
        }
        (!self.has_decimal_comma && has_fraction(value, ',')).then_some(Unsettled::Number)
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn has_fraction(value: &str, mark: char) -> bool {
    let digits = value.split(['e', 'E']).next().unwrap_or(value).trim_start_matches('-');
    digits.split_once(mark).is_some_and(|(whole, places)| is_digits(whole) && is_digits(places))
}

/// As `31/12/2026`, `2026.12.31` or `1/2/26`, with or without a time.
fn is_date_in_digits(value: &str) -> bool {
    let date = value.split(' ').next().unwrap_or(value);
    ['/', '.', '-'].into_iter().any(|sign| {
        let length = |part: &str| if is_digits(part) { part.len() } else { 0 };
        match date.split(sign).map(length).collect::<Vec<_>>()[..] {
            [4, 1..=2, 1..=2] | [1..=2, 1..=2, 4] => true,
            [1..=2, 1..=2, 2] => sign == '/',
            _ => false,
        }
    })
}

/// As `31 Jan 2026`, `31-JAN-26` or `January 31, 2026`, with or without a time.
fn is_date_in_words(value: &str) -> bool {
    let is_month = |word: &str| {
        let word = word.to_ascii_lowercase();
        word.len() >= 3 && MONTHS.iter().any(|month| month.starts_with(&word))
    };
    let mut words = value.split([' ', '-', '/', ',', '.']).filter(|word| !word.is_empty());
    let (Some(first), Some(second), Some(year)) = (words.next(), words.next(), words.next()) else {
        return false;
    };
    let has_day_and_month = |day: &str, month| day.len() <= 2 && is_digits(day) && is_month(month);
    (has_day_and_month(first, second) || has_day_and_month(second, first))
        && is_digits(year)
        && words.next().is_none_or(|time| time.contains(':'))
}

fn iso(value: &str, format: &str) -> Option<String> {
    let time = strtime::parse(format, value).ok()?;
    // `%Y` takes `26` for the year 26.
    time.year().filter(|&year| year >= 100 || value.contains(&format!("{year:04}")))?;
    Some(match (time.offset(), time.hour()) {
        (Some(_), _) => time.to_timestamp().ok()?.to_string(),
        (None, Some(_)) => time.to_datetime().ok()?.to_string(),
        (None, None) => time.to_date().ok()?.to_string(),
    })
}
