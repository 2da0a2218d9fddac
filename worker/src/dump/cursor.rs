//! A table's cursor: which rows a run reads, and the mark that it leaves for the next.
//!
//! The mark is asked for before any row is read, so it is never ahead of what the run copies.

use jiff::Timestamp;
use lakelift_crds::ValueType;
use lakelift_crds::task::{LookBack, TableRule};

use super::planner::mismatch;
use super::seat::Seat;
use crate::ledger::Mark;
use crate::source::{Relation, SourceColumn, Table};
use crate::values::{ColumnType, text};
use crate::{Meter, Result};

const HOUR: std::time::Duration = std::time::Duration::from_secs(3600);
const NUMBERS: u64 = 10_000;
const MICROS_PER_DAY: i128 = 86_400_000_000;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number,
    Date,
    Time,
}

pub(super) struct Cursor {
    /// The table with no cursor in its filter.
    whole: Table,
    column: SourceColumn,
    kind: Kind,
    /// In microseconds, unless it is a number.
    look_back: i128,
    /// A mark holds only for as long as this stays the same.
    pub(super) basis: String,
}

impl Cursor {
    pub(super) fn of(
        whole: &Table,
        relation: &Relation,
        rule: &TableRule,
        basis: String,
    ) -> Result<Option<Self>> {
        let Some(name) = &rule.cursor else { return Ok(None) };
        let refuse = |fault: String| Err(mismatch(&whole.name, fault));
        let Some(column) = relation.columns.iter().find(|column| column.name == *name) else {
            return refuse(format!(
                "it has no column `{name}` to be its cursor. Narrow the entry's pattern"
            ));
        };
        let is_number = |own: &ValueType| {
            use ValueType::*;
            matches!(own, SmallInt | Int | BigInt | Decimal { scale: 0, .. })
        };
        let kind = match column.natural {
            _ if rule.column_types.get(name).is_some_and(is_number) => Kind::Number,
            ColumnType::Value(own) if is_number(&own) => Kind::Number,
            ColumnType::Value(ValueType::Date) => Kind::Date,
            ColumnType::Value(ValueType::Timestamp | ValueType::TimestampTz) => Kind::Time,
            _ => {
                let own = &column.type_name;
                return refuse(format!(
                    "cursor `{name}` is of type {own}. Choose a time, a date or an integer"
                ));
            }
        };
        let look_back = match (kind, rule.look_back) {
            (_, Some(LookBack::Number(0))) => 0,
            (Kind::Number, None) => NUMBERS.into(),
            (Kind::Number, Some(LookBack::Number(number))) => number.into(),
            (_, None) => HOUR.as_micros() as i128,
            (Kind::Date | Kind::Time, Some(LookBack::Time(time))) => time.as_micros() as i128,
            (Kind::Number, _) => {
                return refuse(format!("cursor `{name}` is an integer, so make lookBack one"));
            }
            _ => {
                return refuse(format!(
                    "cursor `{name}` is a time, so give lookBack a unit, as `10m`"
                ));
            }
        };
        Ok(Some(Self { whole: whole.clone(), column: column.clone(), kind, look_back, basis }))
    }

    fn parse(&self, value: &str) -> Option<i128> {
        match self.kind {
            Kind::Number => text::decimal(value.as_bytes(), 38, 0),
            _ => text::timestamp(value.as_bytes(), true).map(Into::into),
        }
    }

    /// None for a time that is not in the years 1000 to 9999, which every database takes.
    fn spell(&self, value: i128) -> Option<String> {
        if self.kind == Kind::Number {
            return Some(value.to_string());
        }
        let time = Timestamp::from_microsecond(value.try_into().ok()?).ok()?;
        let is_plain = time.to_zoned(jiff::tz::TimeZone::UTC).year() >= 1000;
        is_plain.then(|| time.strftime("%F %T%.6f").to_string())
    }

    fn compare(&self, operator: &str, value: i128) -> Option<String> {
        let (dialect, value) = (self.whole.dialect, self.spell(value)?);
        let column = dialect.quote(&self.column.name);
        Some(match self.kind {
            Kind::Number => format!("{column} {operator} {value}"),
            _ => dialect.compare_time(&column, operator, &value),
        })
    }

    /// The least value that a run reads after a mark, if the mark still holds.
    fn start(&self, mark: &Mark) -> Option<i128> {
        let mark = self.parse(mark.value.as_ref().filter(|_| mark.basis == self.basis)?)?;
        let from = mark.checked_sub(self.look_back)?;
        Some(if self.kind == Kind::Date { from - from.rem_euclid(MICROS_PER_DAY) } else { from })
    }

    /// The rows that may be new since a mark. None stands for all.
    pub(super) fn newer_than(&self, mark: &Mark) -> Option<String> {
        let from = self.start(mark)?;
        let (newer, dialect) = (self.compare(">=", from)?, self.whole.dialect);
        let is_null = dialect.is_null(&dialect.quote(&self.column.name));
        Some(if self.column.nullable { format!("{newer} OR {is_null}") } else { newer })
    }

    /// The greatest value now. One row that is dated in the future must not hide all that come after.
    pub(super) async fn mark(
        &self,
        seat: &mut Seat,
        last: Option<&Mark>,
        meter: &Meter,
    ) -> Result<Mark> {
        let now = (self.kind != Kind::Number).then(|| Timestamp::now().as_microsecond().into());
        let (past, column) = (
            now.and_then(|now| self.compare("<=", now)),
            self.whole.dialect.quote(&self.column.name),
        );
        let mut greatest = None;
        for total in self.whole.total_sql(format!("max({column}) AS {column}"), past) {
            let query = (&self.whole, format!("SELECT {} FROM ({total}) k", self.column.text));
            let rows = seat.retry(&query, |session, (table, sql)| session.query(table, sql)).await;
            let rows = rows.map_err(|failure| {
                let (table, name) = (&self.whole.name, &self.column.name);
                failure.reason.because(format!(
                    "table `{table}`: looking for the greatest `{name}`, which an index makes quick: {failure}"
                ))
            })?;
            greatest =
                greatest.max(rows.iter().flatten().flatten().find_map(|text| self.parse(text)));
        }
        // Rows may have been written below where this run starts, as after a sequence is restarted.
        if greatest < last.and_then(|last| self.start(last)) {
            let (table, name) = (&self.whole.name, &self.column.name);
            meter.warn(format!(
                "table `{table}`: `{name}` has gone back, so the next run reads it whole"
            ));
            greatest = None;
        }
        Ok(Mark { basis: self.basis.clone(), value: greatest.and_then(|value| self.spell(value)) })
    }
}
