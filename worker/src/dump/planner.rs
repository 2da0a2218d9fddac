//! Decides how one table is read: its columns and their types, and the keys that cut it.

use std::collections::HashSet;

use lakelift_crds::ValueType;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Consistency;
use lakelift_crds::task::TableRule;

use crate::source::{
    Address, Column, Dialect, KeyColumn, Part, Reading, Relation, Segment, SourceColumn, Table,
};
use crate::values::ColumnType;
use crate::{Meter, Result};

pub(super) struct Planner<'a> {
    pub(super) name: String,
    pub(super) rule: TableRule,
    pub(super) dialect: &'static dyn Dialect,
    pub(super) consistency: Consistency,
    pub(super) meter: &'a Meter,
}

impl Planner<'_> {
    pub(super) fn table(&self, folder: String, relation: &Relation) -> Result<Table> {
        let name = &self.name;
        if relation.hides_rows && !self.rule.allow_row_security {
            return Err(Reason::SourceRefused.because(format!(
                "table `{name}`: row-level security may hide rows from this user. Use a user with \
                 BYPASSRLS, or set allowRowSecurity: true to copy only the rows that it sees"
            )));
        }
        if let Some(cause) = relation.outside_snapshot.as_ref().filter(|_| self.in_snapshot()) {
            return Err(mismatch(
                name,
                format!(
                    "no snapshot covers it, because {cause}. Skip it, or set consistency: perChunk"
                ),
            ));
        }
        let columns = self.columns(relation)?;
        let place = |key: &String| columns.iter().position(|column| column.source.name == *key);
        let key = if relation.primary_key.is_empty() {
            &self.rule.split_by
        } else {
            &relation.primary_key
        };
        let mut parts = Vec::new();
        for segment in &relation.segments {
            parts.extend(self.parts(relation, segment)?);
        }
        let filtered = self.rule.filter.is_some() || relation.hides_rows;
        let provable = parts.iter().all(|part| part.file.is_some());
        let rows: u64 = relation.segments.iter().map(|segment| segment.rows).sum();
        let bytes: u64 = relation.segments.iter().map(|segment| segment.bytes).sum();
        Ok(Table {
            name: name.clone(),
            folder,
            dialect: self.dialect,
            witness: self.dialect.witness().filter(|_| filtered && provable),
            key: key.iter().map(place).collect::<Option<_>>().unwrap_or_default(),
            filter: self.rule.filter.clone(),
            allow_row_security: self.rule.allow_row_security,
            parts: parts
                .into_iter()
                .map(|part| Part { file: part.file.filter(|_| provable), ..part })
                .collect(),
            rows,
            row_bytes: bytes
                .checked_div(rows)
                .filter(|&size| size > 0)
                .unwrap_or(16 * columns.len() as u64),
            columns,
        })
    }

    fn in_snapshot(&self) -> bool {
        self.consistency == Consistency::Snapshot
    }

    fn columns(&self, relation: &Relation) -> Result<Vec<Column>> {
        let kept = relation.columns.iter().filter(|c| !self.rule.exclude_columns.contains(&c.name));
        let mut seen = HashSet::new();
        let column = |source: &SourceColumn| {
            if !source.readable {
                return Err(Reason::SourceRefused.because(format!(
                    "table `{}`: the user may not read column `{}`. Grant it SELECT, or add the \
                     column to excludeColumns",
                    self.name, source.name
                )));
            }
            if !seen.insert(source.name.clone()) {
                let message = format!("two columns are named `{}`. Give one an alias", source.name);
                return Err(mismatch(&self.name, message));
            }
            let asked =
                self.rule.column_types.get(&source.name).map(|asked| ColumnType::Value(*asked));
            let column_type = asked.unwrap_or(source.natural);
            let reading = match column_type {
                same if same == source.natural => source.reading.clone(),
                ColumnType::Value(ValueType::Binary) => Reading::text(source.bytes.clone()),
                _ => Reading::text(source.text.clone()),
            };
            Ok(Column { source: source.clone(), column_type, reading })
        };
        let columns = kept.map(column).collect::<Result<Vec<_>>>()?;
        if columns.is_empty() {
            return Err(mismatch(
                &self.name,
                "it has no column to copy, and Parquet needs one. Skip it".into(),
            ));
        }
        Ok(columns)
    }

    /// Cuts by `splitBy`, or else by address where that is safe, or else by the primary key.
    fn parts(&self, relation: &Relation, segment: &Segment) -> Result<Vec<Part>> {
        let hint = self.rule.index_hint.as_ref().and_then(|index| {
            let hint = self.dialect.hint(&segment.from, index);
            if hint.is_none() {
                self.meter.warn(format!("table `{}`: this database takes no indexHint", self.name));
            }
            hint
        });
        let by_address = self.rule.split_by.is_empty() && hint.is_none();
        let (hint, from) = hint.unwrap_or_else(|| (String::new(), segment.from.clone()));
        let file = segment.file.clone().filter(|_| self.in_snapshot());
        let mut part = Part { hint, from, rows: segment.rows, file, ..Part::default() };
        let hidden = |sql: &str| {
            vec![KeyColumn { name: sql.into(), greatest: None, sql: sql.into(), bound: sql.into() }]
        };
        let mut nullable = Vec::new();
        match &segment.address {
            Some(address @ (Address::Pages(_) | Address::Extents(_)))
                if by_address && self.in_snapshot() =>
            {
                part.key = hidden(if let Address::Pages(_) = address { "ctid" } else { "ROWID" });
                part.address = Some(address.clone());
            }
            Some(Address::RowId(name)) if by_address => part.key = hidden(name),
            _ => {
                for column in self.key(relation)? {
                    let sql = self.dialect.quote(&column.name);
                    nullable.extend(column.nullable.then(|| self.dialect.is_null(&sql)));
                    let greatest = greatest_integer(column.natural);
                    let bound = column.bound.clone().unwrap_or_default();
                    part.key.push(KeyColumn { name: column.name.clone(), greatest, sql, bound });
                }
            }
        }
        let key: Vec<_> = part.key.iter().map(|column| &column.sql).collect();
        part.name = lakelift_crds::digest(&(&segment.from, &part.file, key))[..12].into();
        if nullable.is_empty() {
            return Ok(vec![part]);
        }
        // A key that holds NULL is in no range, so those rows are a part of their own.
        let nulls = Part {
            name: format!("{}-nulls", part.name),
            condition: Some(format!("({})", nullable.join(" OR "))),
            key: Vec::new(),
            rows: 0,
            ..part.clone()
        };
        part.condition = Some(format!("NOT ({})", nullable.join(" OR ")));
        Ok(vec![part, nulls])
    }

    fn key<'r>(&self, relation: &'r Relation) -> Result<Vec<&'r SourceColumn>> {
        let find = |name: &String| relation.columns.iter().find(|column| column.name == *name);
        let usable = |column: &&SourceColumn| column.bound.is_some() && column.readable;
        let asked: Vec<_> = self.rule.split_by.iter().map_while(find).collect();
        if let Some(column) = asked.iter().find(|column| !usable(column)) {
            let message = format!(
                "splitBy cannot use `{}`, of type {}. Choose another column",
                column.name, column.type_name
            );
            return Err(mismatch(&self.name, message));
        }
        Ok(match asked.is_empty() {
            true => relation.primary_key.iter().map_while(find).take_while(usable).collect(),
            false => asked,
        })
    }
}

fn greatest_integer(column_type: ColumnType) -> Option<i64> {
    match column_type {
        ColumnType::Value(ValueType::SmallInt) => Some(i16::MAX.into()),
        ColumnType::Value(ValueType::Int) => Some(i32::MAX.into()),
        ColumnType::Value(ValueType::BigInt | ValueType::Decimal { scale: 0, .. }) => {
            Some(i64::MAX)
        }
        _ => None,
    }
}

pub(super) fn mismatch(table: &str, message: String) -> Failure {
    Reason::SourceMismatch.because(format!("table `{table}`: {message}"))
}

#[cfg(test)]
pub(crate) fn plan_table(
    dialect: &'static dyn Dialect,
    rule: TableRule,
    relation: &Relation,
) -> Table {
    let planner = Planner {
        name: "t".into(),
        rule,
        dialect,
        consistency: Consistency::Snapshot,
        meter: &Meter::default(),
    };
    planner.table("raw/t".into(), relation).unwrap()
}
