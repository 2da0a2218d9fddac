//! What a database says about its tables, before the manifest has its say.

use std::str::FromStr;

use lakelift_crds::report::{Failure, Reason};

use super::Rows;
use crate::values::ColumnType;
use crate::{Result, internal};

/// A table or view by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Listing {
    /// The source's own handle for it.
    pub(crate) id: String,
    pub(crate) schema: String,
    pub(crate) name: String,
    pub(crate) in_default_schema: bool,
    pub(crate) kind: Kind,
    pub(crate) readable: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    #[default]
    Table,
    /// A view, a partition or the like: its rows are also somewhere else, so it is copied only
    /// when it is named in full.
    Derived,
}

impl Listing {
    pub(crate) fn qualified(&self) -> String {
        format!("{}.{}", self.schema, self.name)
    }

    /// The failure for a table that was listed, and is gone when it is described.
    pub(super) fn dropped(&self) -> Failure {
        Reason::SnapshotUnavailable.because(format!("table `{}` was dropped", self.shown()))
    }

    /// The name that manifests and messages use.
    pub(crate) fn shown(&self) -> String {
        if self.in_default_schema { self.name.clone() } else { self.qualified() }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Relation {
    pub(crate) columns: Vec<SourceColumn>,
    pub(crate) primary_key: Vec<String>,
    /// Together they hold each row once.
    pub(crate) segments: Vec<Segment>,
    /// Whether row-level security may hide rows from this user.
    pub(crate) hides_rows: bool,
    /// Why a snapshot does not cover this table, if it does not.
    pub(crate) outside_snapshot: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct SourceColumn {
    pub(crate) name: String,
    /// In the database's own words.
    pub(crate) type_name: String,
    pub(crate) nullable: bool,
    pub(crate) readable: bool,
    /// The lake's type, unless the manifest gives another.
    pub(crate) natural: ColumnType,
    /// How to read it as that type.
    pub(crate) reading: Reading,
    /// SQL for the server's own text of a value.
    pub(crate) text: String,
    /// For a list: SQL for a JSON array of its items' texts.
    pub(crate) items: Option<String>,
    /// SQL for the bytes of a value as they are stored.
    pub(crate) bytes: String,
    /// SQL for text that stands for a value exactly as the bound of a range, if there is any.
    pub(crate) bound: Option<String>,
    /// Changes when stored values come to mean something else, as when an enum's label is renamed.
    pub(crate) stamp: String,
}

/// What to select, and what then arrives.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub(crate) sql: String,
    pub(crate) wire: Wire,
    /// The type that the server must still report, where it matters to the decoder.
    pub(crate) type_id: Option<u32>,
}

impl Reading {
    pub(crate) fn text(sql: String) -> Self {
        Self { sql, wire: Wire::Text, type_id: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Wire {
    /// The source's own form for the column's type.
    Native,
    /// Text to parse, or bytes to copy.
    Text,
    /// Sixteen bytes to spell out.
    Uuid,
}

/// Something that can follow `FROM`: a table, or one of its partitions.
#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub(crate) from: String,
    /// Estimates, or 0.
    pub(crate) rows: u64,
    pub(crate) bytes: u64,
    pub(crate) address: Option<Address>,
    /// Where the source can prove rows unchanged: the table's name and the file that holds it.
    pub(crate) file: Option<(String, String)>,
}

/// A way to address rows that needs no key.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    /// PostgreSQL's `ctid`, and the number of pages. It holds still only within a snapshot.
    Pages(u64),
    /// Oracle's `ROWID`, likewise, and the start and blocks of each extent.
    Extents(Vec<(String, u64)>),
    /// A hidden integer key.
    RowId(String),
}

/// The rows of a catalog query of `N` columns. NULL is empty text.
pub(super) fn shaped<const N: usize>(rows: Rows) -> Result<Vec<[String; N]>> {
    let rows = rows
        .into_iter()
        .map(|row| row.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>());
    rows.map(|row| row.try_into().map_err(|_| internal("the catalog gave another shape"))).collect()
}

/// A catalog's number, or 0 where it has none.
pub(super) fn number<T: FromStr + Default>(text: &str) -> T {
    text.parse().unwrap_or_default()
}
