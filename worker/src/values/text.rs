//! Reads values from their SQL text. A value is taken exactly or not at all.

use std::fmt::LowerExp;
use std::str::FromStr;

use lakelift_crds::ValueType;

use super::{Builder, Unfit};

pub(crate) const MICROS_PER_DAY: i64 = 86_400_000_000;

impl Builder {
    /// Appends values of the column's type from their text.
    #[inline]
    pub(crate) fn extend_parsed<'a>(&mut self, fields: impl IntoIterator<Item = Option<&'a [u8]>>) {
        #[inline]
        fn or_unfit<T>(parse: impl Fn(&[u8]) -> Option<T>) -> impl Fn(&[u8]) -> Result<T, Unfit> {
            move |text| parse(text).ok_or_else(|| Unfit::text(text))
        }
        match self.column_type().item() {
            ValueType::Boolean => self.extend(fields, or_unfit(|text| boolean(text).map(u8::from))),
            ValueType::SmallInt => self.extend(fields, or_unfit(integer::<i16>)),
            ValueType::Int => self.extend(fields, or_unfit(integer::<i32>)),
            ValueType::BigInt => self.extend(fields, or_unfit(integer::<i64>)),
            ValueType::Float => self.extend(fields, or_unfit(float::<f32>)),
            ValueType::Double => self.extend(fields, or_unfit(float::<f64>)),
            ValueType::Decimal { precision, scale } => {
                let (any, most) = (
                    or_unfit(|text| decimal(text, precision, scale)),
                    POWERS[usize::from(precision)],
                );
                self.extend_decimals(
                    fields,
                    #[inline(always)]
                    |text| match amount(text, scale).map(i128::from) {
                        Some(value) if value < most => Ok(value),
                        _ => any(text),
                    },
                );
            }
            ValueType::String | ValueType::Binary => self.extend_copies(fields),
            ValueType::Date => self.extend(fields, or_unfit(date)),
            ValueType::Timestamp => self.extend(fields, or_unfit(|text| timestamp(text, false))),
            ValueType::TimestampTz => self.extend(fields, or_unfit(|text| timestamp(text, true))),
        }
    }
}

/// Powers of ten, up to the widest decimal.
pub(crate) const POWERS: [i128; 39] = {
    let (mut powers, mut index) = ([1; 39], 1);
    while index < powers.len() {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

fn boolean(text: &[u8]) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        b"1" | b"t" | b"true" => Some(true),
        b"0" | b"f" | b"false" => Some(false),
        _ => None,
    }
}

#[inline]
fn integer<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    decimal(text, 19, 0)?.try_into().ok()
}

/// The unscaled value of a number that the precision and scale hold without rounding.
#[inline]
pub(crate) fn decimal(text: &[u8], precision: u8, scale: u8) -> Option<i128> {
    let (value, exponent) = match short_number(text) {
        Some((value, exponent)) => (value.into(), exponent),
        None => number(text)?,
    };
    rescale(value, exponent.checked_add(scale.into())?, precision)
}

/// `value` times ten to the `shift`, if that is a whole number of at most `precision` digits.
#[inline]
pub(crate) fn rescale(value: i128, shift: i32, precision: u8) -> Option<i128> {
    let value = if shift == 0 || value == 0 {
        value
    } else {
        let power = *POWERS.get(shift.unsigned_abs() as usize)?;
        if shift > 0 {
            value.checked_mul(power)?
        } else {
            (value % power == 0).then(|| value / power)?
        }
    };
    (value.unsigned_abs() < POWERS[usize::from(precision)].unsigned_abs()).then_some(value)
}

/// The usual case of [`decimal`]: four to eight characters, with no sign and exactly `scale` places.
/// They are read as one word, because a loop's length would be hard to predict.
#[inline(always)]
fn amount(text: &[u8], scale: u8) -> Option<u32> {
    const EACH: u64 = u64::MAX / 255;
    let [first, last] = [text.first_chunk()?, text.last_chunk()?]
        .map(|own| u64::from(u32::from_le_bytes(*own) ^ 0x3030_3030));
    let word = first << (8 * 8_usize.checked_sub(text.len())?) | last << 32;
    let point = 8 * u32::from(7_u8.checked_sub(scale)?);
    let digits = (word & ((1 << point) - 1)) << 8 | word & (!0xff << point);
    let are_digits = (digits | digits.wrapping_add(0x76 * EACH)) & (0x80 * EACH) == 0;
    if (word >> point) as u8 != b'.' ^ b'0' || !are_digits {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some(fours as u32 * 10_000 + (fours >> 32) as u32)
}

/// The usual case of [`number`]: plain digits that cannot overflow 64 bits.
#[inline]
fn short_number(text: &[u8]) -> Option<(i64, i32)> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    if digits.len() > 18 || !digits.first()?.is_ascii_digit() {
        return None;
    }
    let (mut value, mut point) = (0i64, None);
    for (index, &byte) in digits.iter().enumerate() {
        match byte {
            b'0'..=b'9' => value = value * 10 + i64::from(byte - b'0'),
            b'.' if point.is_none() => point = Some(index),
            _ => return None,
        }
    }
    let exponent = point.map_or(0, |point| point as i32 + 1 - digits.len() as i32);
    Some((if digits.len() < text.len() { -value } else { value }, exponent))
}

/// A number as digits with no zero at their end, and a power of ten.
pub(crate) fn number(text: &[u8]) -> Option<(i128, i32)> {
    let text = str::from_utf8(text).ok()?;
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let exponent = exponent.parse::<i32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let (mut value, mut zeros) = (0i128, 0);
    for digit in whole.chars().chain(fraction.chars()) {
        match digit.to_digit(10)? {
            0 if value == 0 => {}
            0 => zeros += 1,
            digit => {
                value = value.checked_mul(*POWERS.get(zeros + 1)?)?.checked_add(digit.into())?;
                zeros = 0;
            }
        }
    }
    let exponent = if value == 0 { 0 } else { exponent.checked_add(zeros.try_into().ok()?)? };
    Some((if mantissa.starts_with('-') { -value } else { value }, exponent))
}

/// The float that prints as this very number: `0.1` is taken, and `9007199254740993` is not.
fn float<T: FromStr + LowerExp + Into<f64> + Copy>(text: &[u8]) -> Option<T> {
    let value: T = str::from_utf8(text).ok()?.parse().ok()?;
    if !text.iter().any(u8::is_ascii_digit) {
        return (!value.into().is_finite()).then_some(value);
    }
    let written = number(text)?;
    // Servers differ on the shortest spelling, so round the float to the digits that were written.
    let digits = written.0.unsigned_abs().checked_ilog10().unwrap_or(0) as usize;
    let same = |printed: String| number(printed.as_bytes()) == Some(written);
    (same(format!("{value:e}")) || same(format!("{value:.digits$e}"))).then_some(value)
}

/// Days since 1970, from a date, or from a date and time at midnight.
#[inline]
pub(crate) fn date(text: &[u8]) -> Option<i32> {
    let (text, before_christ) = era(text);
    let (days, rest) = days(text, before_christ)?;
    if !rest.is_empty() && time(rest)? != (0, 0) {
        return None;
    }
    days.try_into().ok()
}

/// Microseconds since 1970. Text with no zone is taken as UTC, and only a `zoned` type takes text
/// with another zone.
#[inline]
pub(crate) fn timestamp(text: &[u8], zoned: bool) -> Option<i64> {
    let (text, before_christ) = era(text);
    let (days, rest) = days(text, before_christ)?;
    let (micros, offset) = if rest.is_empty() { (0, 0) } else { time(rest)? };
    if offset != 0 && !zoned {
        return None;
    }
    days.checked_mul(MICROS_PER_DAY)?.checked_add(micros - offset * 1_000_000)
}

#[inline]
fn era(text: &[u8]) -> (&[u8], bool) {
    text.strip_suffix(b" BC").map_or((text, false), |text| (text, true))
}

#[inline]
fn digits(text: &[u8]) -> Option<i64> {
    let add = |value, byte: &u8| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0'));
    text.iter().try_fold(0, add)
}

/// Reads `YYYY-MM-DD` in the proleptic Gregorian calendar. The year may be longer.
#[inline]
fn days(text: &[u8], before_christ: bool) -> Option<(i64, &[u8])> {
    let year_length = 4 + text.get(4..)?.iter().take(4).position(|&byte| byte == b'-')?;
    let (year, rest) = text.split_at(year_length);
    let [b'-', m1, m2, b'-', d1, d2, rest @ ..] = rest else { return None };
    let year = Some(digits(year)?).filter(|&year| year > 0)?;
    let year = if before_christ { 1 - year } else { year };
    Some((civil_days(year, digits(&[*m1, *m2])?, digits(&[*d1, *d2])?)?, rest))
}

/// Days since 1970 of a day that exists. The year before 1 is 0.
#[inline]
pub(crate) fn civil_days(year: i64, month: i64, day: i64) -> Option<i64> {
    let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let length = match month {
        2 => 28 + i64::from(leap),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => 0,
    };
    if !(1..=length).contains(&day) {
        return None;
    }
    // Counting years from March puts the leap day last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    Some(year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469)
}

/// Reads ` HH:MM[:SS[.F]][ZONE]`, as microseconds and the zone's offset in seconds.
#[inline]
fn time(text: &[u8]) -> Option<(i64, i64)> {
    let [b' ' | b'T', h1, h2, b':', m1, m2, rest @ ..] = text else { return None };
    let (second, rest) = match rest {
        [b':', s1, s2, rest @ ..] => (digits(&[*s1, *s2])?, rest),
        rest => (0, rest),
    };
    let (hour, minute) = (digits(&[*h1, *h2])?, digits(&[*m1, *m2])?);
    let (micros, zone) = match rest {
        [b'.', rest @ ..] => {
            let (fraction, zone) =
                rest.split_at(rest.iter().take_while(|b| b.is_ascii_digit()).count());
            let (micros, finer) = fraction.split_at(fraction.len().min(6));
            if micros.is_empty() || finer.iter().any(|&digit| digit != b'0') {
                return None;
            }
            (digits(micros)? * POWERS[6 - micros.len()] as i64, zone)
        }
        zone => (0, zone),
    };
    let seconds =
        (hour < 24 && minute < 60 && second < 60).then_some((hour * 60 + minute) * 60 + second)?;
    Some((seconds * 1_000_000 + micros, offset(zone)?))
}

fn offset(zone: &[u8]) -> Option<i64> {
    let (sign, rest) = match zone.trim_ascii_start() {
        b"" | b"Z" => return Some(0),
        [b'+', rest @ ..] => (1, rest),
        [b'-', rest @ ..] => (-1, rest),
        _ => return None,
    };
    let (hours, minutes, seconds) = match *rest {
        [a, b] => ([a, b], *b"00", *b"00"),
        [a, b, c, d] | [a, b, b':', c, d] => ([a, b], [c, d], *b"00"),
        [a, b, b':', c, d, b':', e, f] => ([a, b], [c, d], [e, f]),
        _ => return None,
    };
    let (hours, minutes, seconds) = (digits(&hours)?, digits(&minutes)?, digits(&seconds)?);
    (hours < 24 && minutes < 60 && seconds < 60)
        .then_some(sign * ((hours * 60 + minutes) * 60 + seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_way_to_an_amount_agrees_with_the_long_one() {
        let (mut random, mut taken) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..100_000 {
            let text: Vec<_> = (0..random.usize(..11))
                .map(|_| *random.choice(b"001234567899....-e/:\xff").unwrap())
                .collect();
            let scale = random.u8(..9);
            if let Some(short) = amount(&text, scale) {
                assert_eq!(decimal(&text, 38, scale), Some(short.into()), "{text:?}");
                taken += 1;
            }
        }
        assert!(taken > 200, "{taken}");
    }

    #[test]
    fn a_decimal_is_never_rounded_or_wrapped() {
        assert_eq!(decimal(b"-12.50", 4, 2), Some(-1250));
        assert_eq!(decimal(b"12.500000000000000000000000000000000000000000", 4, 2), Some(1250));
        assert_eq!(decimal(b"1.5e3", 6, 2), Some(150_000));
        assert_eq!(decimal(b".5", 1, 1), Some(5));
        assert_eq!(decimal(b"0e999", 1, 0), Some(0));
        assert_eq!(decimal("9".repeat(38).as_bytes(), 38, 0), Some(POWERS[38] - 1));
        for unfit in
            ["12.505", "100.00", "1e40", "1e-130", "NaN", "", "-", ".", "1.2.3", "1 ", "--1"]
        {
            assert_eq!(decimal(unfit.as_bytes(), 4, 2), None, "{unfit}");
        }
    }

    #[test]
    fn seeded_decimals_read_back_in_every_spelling() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..5_000 {
            let precision = random.u8(1..=38);
            let scale = random.u8(0..=precision);
            let limit = POWERS[random.usize(0..=precision.into())];
            let value = random.i128(1 - limit..limit);
            let digits = format!("{:0width$}", value.abs(), width = usize::from(scale) + 1);
            let (whole, fraction) = digits.split_at(digits.len() - usize::from(scale));
            let sign = if value < 0 { "-" } else { "" };
            for text in [format!("{sign}{whole}.{fraction}"), format!("{value}e-{scale}")] {
                assert_eq!(decimal(text.as_bytes(), precision, scale), Some(value), "{text}");
            }
            assert_eq!(decimal(format!("{whole}.{fraction}1").as_bytes(), precision, scale), None);
        }
    }

    #[test]
    fn integers_stop_at_the_ends_of_their_type() {
        assert_eq!(integer(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(integer::<i64>(b"9223372036854775808"), None);
        assert_eq!(integer::<i16>(b"32768"), None);
        assert_eq!(integer(b"7.0"), Some(7i32));
        assert_eq!(integer::<i32>(b"7.5"), None);
    }

    #[test]
    fn a_float_is_taken_only_if_no_digit_is_lost() {
        assert_eq!(float(b"0.1"), Some(0.1f64));
        assert_eq!(float(b"9.999999999999999e22"), Some(1e23f64));
        assert_eq!(float(b"-Infinity"), Some(f64::NEG_INFINITY));
        for unfit in ["9007199254740993", "1e400", "1e-400", "0.12345678901234567890123", "x"] {
            assert_eq!(float::<f64>(unfit.as_bytes()), None, "{unfit}");
        }
        assert_eq!(float::<f32>(b"16777217"), None);
    }

    #[test]
    fn seeded_dates_agree_with_another_calendar() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..5_000 {
            let days = random.i32(-719_162..=2_932_896);
            let day = jiff::civil::date(1970, 1, 1) + jiff::Span::new().days(days);
            assert_eq!(date(day.to_string().as_bytes()), Some(days), "{day}");
        }
        assert_eq!(date(b"0001-12-31 BC"), Some(-719_163));
    }

    #[test]
    fn days_that_do_not_exist_are_refused() {
        for unfit in ["0000-00-00", "2024-00-10", "2023-02-29", "1900-02-29", "2024-01-01 00:01"] {
            assert_eq!(date(unfit.as_bytes()), None, "{unfit}");
        }
    }

    #[test]
    fn a_timestamp_is_neither_cut_nor_shifted() {
        assert_eq!(timestamp(b"1970-01-01 00:00:01.5", false), Some(1_500_000));
        assert_eq!(timestamp(b"1970-01-01T09:00:00.000001000+09:00", true), Some(1));
        assert_eq!(timestamp(b"1970-01-01 09:00:00+09", false), None);
        assert_eq!(timestamp(b"1970-01-01 00:00:00.0000001", false), None);
        assert_eq!(timestamp(b"1970-01-01 24:00:00", false), None);
        assert_eq!(timestamp(b"294276-12-31 23:59:59", false), None);
    }
}
