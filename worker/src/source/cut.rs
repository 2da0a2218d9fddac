//! Finds where to cut a range of keys, without reading much of it.

use super::{Range, Session, Table};
use crate::Result;

/// A walk over fewer rows than this is cheap enough.
const WORTH_SAMPLING: u64 = 50_000;
const SAMPLE_SHARE: u64 = 32;

pub(super) async fn by_key<S: Session + ?Sized>(
    session: &mut S,
    table: &Table,
    range: &Range,
    rows: u64,
) -> Result<Option<Vec<String>>> {
    if rows >= WORTH_SAMPLING
        && table.part(range)?.key.first().is_some_and(|column| column.greatest.is_some())
    {
        let Some(sample) = walk(session, table, range, rows / SAMPLE_SHARE).await? else {
            return Ok(None);
        };
        if let Some(key) = extrapolate(session, table, range, rows, &sample).await? {
            return Ok(Some(key));
        }
    }
    walk(session, table, range, rows).await
}

/// Walks the key's index, so that only the server ever orders or compares keys.
async fn walk<S: Session + ?Sized>(
    session: &mut S,
    table: &Table,
    range: &Range,
    rows: u64,
) -> Result<Option<Vec<String>>> {
    let Some(sql) = table.cut_sql(range, rows)? else { return Ok(None) };
    let row = session.query(table, &sql).await?.pop();
    Ok(row.and_then(|values| values.into_iter().collect()))
}

/// Supposes that integers go on as densely as they began, if the server's planner agrees.
async fn extrapolate<S: Session + ?Sized>(
    session: &mut S,
    table: &Table,
    range: &Range,
    rows: u64,
    sample: &[String],
) -> Result<Option<Vec<String>>> {
    let leading = |key: &[String]| key.first()?.parse::<i64>().ok();
    let start = match &range.from {
        Some(bound) => leading(&bound.key),
        None => walk(session, table, range, 0).await?.and_then(|key| leading(&key)),
    };
    let greatest = table.part(range)?.key.first().and_then(|column| column.greatest);
    let guess = || {
        let span = leading(sample)?.checked_sub(start?).filter(|&span| span > 0)?;
        let guess = start?.checked_add(span.checked_mul(SAMPLE_SHARE as i64)?)?;
        let inside =
            range.to.as_ref().is_none_or(|to| leading(&to.key).is_some_and(|to| guess < to));
        (inside && guess <= greatest?).then(|| vec![guess.to_string()])
    };
    let Some(key) = guess() else { return Ok(None) };
    let mut head = range.clone();
    head.split_off(key.clone());
    // A planner's guess at a range is often double the truth, and MySQL's stops at half the table.
    let credible = (rows * 3).min(table.part(range)?.rows * 9 / 20);
    let estimate = session.estimate(table, &table.unfiltered("1", &head)?).await;
    Ok(estimate?.filter(|&estimate| estimate <= credible).map(|_| key))
}
