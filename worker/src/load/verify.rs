//! Compares a table with the dataset that was loaded into it, in a fixed amount of memory.
//!
//! Both are read whole, and each row's hash is added to a bucket that its key chooses. Where sums
//! differ, both are read again, and the rows of some of those buckets are kept and compared.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use bytes::Bytes;
use futures::TryStreamExt;
use scylla::client::session::Session;
use scylla::cluster::metadata::{CollectionType, ColumnType};
use scylla::deserialize::FrameSlice;
use scylla::deserialize::row::ColumnIterator;
use scylla::deserialize::value::DeserializeValue;
use scylla::response::PagingState;
use scylla::value::CqlValue;
use twox_hash::XxHash3_64;

use super::cluster::failure;
use super::table::{Row, Table};
use super::{Load, missing};
use crate::backoff::backoff;
use crate::engine::{Form, Share};
use crate::values::cell;
use crate::verdict::{Cause, Difference, DifferenceKind, MOST_NAMED, TableVerdict};
use crate::{Result, internal};

const BUCKETS: usize = 1 << 16;
/// The rows that a closer look keeps, unless one bucket has more.
const MOST_KEPT: u64 = 50_000;
const PAGE_BYTES: usize = 2 << 20;
const TRIES: u32 = 5;

/// A row's values.
type Visit<'a> = &'a mut dyn FnMut(&[Option<&[u8]>]);

struct Comparison<'a> {
    load: &'a Load<'a>,
    session: Session,
    table: Table,
}

impl Load<'_> {
    pub(crate) async fn verify(&self) -> Result<TableVerdict> {
        let (session, fields) = (self.connect().await?, self.fields().await?);
        let table = self.table(&session, &fields)?.ok_or_else(|| missing(&self.name()))?;
        Comparison { load: self, session, table }.verdict().await
    }
}

impl Comparison<'_> {
    async fn verdict(&self) -> Result<TableVerdict> {
        let (mut sums, mut rows, mut widest) = (vec![0_u64; BUCKETS], [0_u64; 2], 1);
        let meter = &self.load.context.meter;
        self.dataset(&mut |values| {
            let (key, row) = self.hashes(values);
            let sum = &mut sums[key as usize % BUCKETS];
            (*sum, rows[0]) = (sum.wrapping_add(combined(row)), rows[0] + 1);
            widest = widest.max(values.iter().flatten().map(|value| value.len()).sum());
        })
        .await?;
        meter.update(|progress| progress.rows_estimated = rows[0] as i64);
        let page_rows = (PAGE_BYTES / widest).clamp(1, 5000) as i32;
        self.scan(page_rows, &mut |values| {
            let (key, row) = self.hashes(values);
            let sum = &mut sums[key as usize % BUCKETS];
            (*sum, rows[1]) = (sum.wrapping_sub(combined(row)), rows[1] + 1);
            meter.update(|progress| progress.rows_read += 1);
        })
        .await?;
        let [lake_rows, database_rows] = rows;
        let name = self.table.name.clone();
        let mut verdict =
            TableVerdict { name, equal: true, database_rows, lake_rows, ..Default::default() };
        let unlike: Vec<_> = (0..BUCKETS).filter(|&bucket| sums[bucket] != 0).collect();
        if !unlike.is_empty() {
            let each = lake_rows.max(database_rows).div_ceil(BUCKETS as u64);
            let count = ((MOST_KEPT / each) as usize).clamp(1, 2 * MOST_NAMED).min(unlike.len());
            let differences =
                self.closer(&unlike[..count].iter().copied().collect(), page_rows).await?;
            verdict.differ(differences, count < unlike.len());
            verdict.cause = Some(Cause::DatabaseProbablyChanged);
        }
        Ok(verdict)
    }

    async fn closer(&self, buckets: &HashSet<usize>, page_rows: i32) -> Result<Vec<Difference>> {
        let (mut kept, mut differences) = (HashMap::new(), Vec::new());
        let if_chosen = |values: &[Option<&[u8]>]| {
            Some(self.hashes(values))
                .filter(|(key, _)| buckets.contains(&(*key as usize % BUCKETS)))
        };
        self.dataset(&mut |values| {
            kept.extend(if_chosen(values).map(|(key, row)| (key, (self.key(values), row))))
        })
        .await?;
        self.scan(page_rows, &mut |values| {
            let Some((key, row)) = if_chosen(values) else { return };
            let (kind, columns) = match kept.remove(&key) {
                None => (DifferenceKind::Extra, Vec::new()),
                Some((_, own)) if own == row => return,
                Some((_, own)) => {
                    let unlike = (0..row.len()).filter(|&place| own[place] != row[place]);
                    (
                        DifferenceKind::Different,
                        unlike.map(|place| self.table.columns[place].name.clone()).collect(),
                    )
                }
            };
            differences.push(Difference { key: self.key(values), kind, columns });
        })
        .await?;
        let missing =
            |(key, _)| Difference { key, kind: DifferenceKind::Missing, columns: Vec::new() };
        Ok(differences.into_iter().chain(kept.into_values().map(missing)).collect())
    }

    /// Its rows as they were written.
    async fn dataset(&self, visit: Visit<'_>) -> Result<()> {
        let (mut batches, mut row) =
            (self.load.rows(Share { index: 0, count: 1 }, Form::Fast).await?, Row::default());
        while let Some(batch) = batches.try_next().await? {
            let columns = cell::held(batch.columns(), &self.table.fields)?;
            for place in 0..batch.num_rows() {
                self.table.encode(&columns, place, &mut row)?;
                visit(&row.values().collect::<Vec<_>>());
            }
        }
        Ok(())
    }

    async fn scan(&self, page_rows: i32, visit: Visit<'_>) -> Result<()> {
        let (table, action) = (&self.table, format!("read {}", self.table.name));
        let query =
            format!("SELECT {} FROM {}", table.listed(0..table.columns.len()), table.quoted);
        let mut select =
            self.session.prepare(query).await.map_err(|error| failure(&action, &error))?;
        select.set_page_size(page_rows);
        let (mut state, mut failures) = (PagingState::start(), 0);
        loop {
            let (page, next) =
                match self.session.execute_single_page(&select, (), state.clone()).await {
                    Ok(page) => page,
                    Err(error)
                        if failures < TRIES && failure(&action, &error).reason.is_transient() =>
                    {
                        failures += 1;
                        tokio::time::sleep(backoff(failures)).await;
                        continue;
                    }
                    Err(error) => return Err(failure(&action, &error)),
                };
            let page = page.into_rows_result().map_err(internal)?;
            for columns in page.rows::<ColumnIterator>().map_err(internal)? {
                let values = columns
                    .map_err(internal)?
                    .map(|own| own.map(|own| own.slice.map(|own| own.as_slice())));
                visit(&values.collect::<Result<Vec<_>, _>>().map_err(internal)?);
            }
            match next.into_paging_control_flow() {
                ControlFlow::Continue(next) => (state, failures) = (next, 0),
                ControlFlow::Break(()) => return Ok(()),
            }
        }
    }

    /// That of the key, and that of each column.
    fn hashes(&self, values: &[Option<&[u8]>]) -> (u64, Vec<u64>) {
        let columns = self.table.columns.iter().zip(values);
        let all: Vec<_> = columns.map(|(column, value)| hash(&column.kind, *value)).collect();
        (combined(self.table.key.iter().map(|&place| all[place])), all)
    }

    fn key(&self, values: &[Option<&[u8]>]) -> String {
        let pair = |&place: &usize| {
            let (column, bytes) = (
                &self.table.columns[place],
                Bytes::copy_from_slice(values[place].unwrap_or_default()),
            );
            let value = CqlValue::deserialize(&column.kind, Some(FrameSlice::new(&bytes)));
            format!("{}={}", column.name, value.map_or("?".into(), |value| value.to_string()))
        };
        self.table.key.iter().map(pair).collect::<Vec<_>>().join(", ")
    }
}

fn combined(hashes: impl IntoIterator<Item = u64>) -> u64 {
    let bytes: Vec<_> = hashes.into_iter().flat_map(u64::to_le_bytes).collect();
    XxHash3_64::oneshot(&bytes)
}

/// The same however the server orders a set or a map, and whether or not a record ends in NULLs.
fn hash(kind: &ColumnType, value: Option<&[u8]>) -> u64 {
    let Some(mut bytes) = value else { return 0 };
    let count =
        |bytes: &mut &[u8]| Some(i32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?));
    let next = |bytes: &mut &[u8], kind| {
        let length = count(bytes).and_then(|length| usize::try_from(length).ok());
        hash(kind, length.and_then(|length| bytes.split_off(..length)))
    };
    match kind {
        ColumnType::Collection { typ, .. } => {
            let items = 0..count(&mut bytes).unwrap_or(0).min(bytes.len() as i32);
            match typ {
                CollectionType::List(item) => combined(items.map(|_| next(&mut bytes, item))),
                CollectionType::Set(item) => {
                    items.map(|_| next(&mut bytes, item)).fold(1, u64::wrapping_add)
                }
                CollectionType::Map(key, value) => {
                    let pairs =
                        items.map(|_| combined([key, value].map(|kind| next(&mut bytes, kind))));
                    pairs.fold(1, u64::wrapping_add)
                }
                _ => XxHash3_64::oneshot(bytes),
            }
        }
        ColumnType::UserDefinedType { definition, frozen } => {
            let fields: Vec<_> =
                definition.field_types.iter().map(|own| next(&mut bytes, &own.1)).collect();
            // Unless it is frozen, a record of NULLs is NULL.
            if !frozen && fields.iter().all(|&own| own == 0) { 0 } else { combined(fields) }
        }
        ColumnType::Tuple(kinds) => combined(kinds.iter().map(|kind| next(&mut bytes, kind))),
        _ => XxHash3_64::oneshot(bytes),
    }
}
