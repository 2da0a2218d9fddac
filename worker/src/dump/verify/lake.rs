//! The lake's side of a comparison.

use std::hash::Hasher;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::DataType;
use futures::TryStreamExt;
use lakelift_crds::report::{Failure, Reason};
use parquet::errors::ParquetError;
use twox_hash::XxHash3_64;

use super::Cause;
use super::canonical::Shape;
use super::digest::{Digest, Side};
use crate::Result;
use crate::ledger::DataFile;
use crate::output::{StoredFile, widest_rows};
use crate::storage::Storage;
use crate::table::{Part, Snapshot, schema};

const BATCH_BYTES: u64 = 4 << 20;
const CHECKSUM_BLOCK: u64 = 8 << 20;

/// Why a file's rows cannot be compared.
pub(super) struct Unreadable {
    pub(super) cause: Cause,
    pub(super) words: String,
}

/// Adds a file's rows to a digest. A failure of the store is the outer error.
pub(super) async fn digest(
    storage: &Storage,
    path: &str,
    size: u64,
    shape: Arc<Shape>,
    digest: Digest,
) -> Result<Result<Digest, Unreadable>> {
    let file = StoredFile { storage: storage.clone(), path: path.into(), size };
    let damaged = |words: String| Ok(Err(Unreadable { cause: Cause::CopyDamaged, words }));
    // In a task of its own, because the reader can panic at a damaged page.
    match tokio::spawn(read(file, shape, digest)).await {
        Ok(Ok(read)) => Ok(read),
        Ok(Err(ParquetError::External(error))) => match error.downcast::<Failure>() {
            Ok(failure) => Err(*failure),
            Err(error) => damaged(error.to_string()),
        },
        Ok(Err(error)) => damaged(error.to_string()),
        Err(_) => damaged("its pages cannot be decoded".into()),
    }
}

/// The same for a part of a table, which may have older columns, deleted rows or logs.
pub(super) async fn digest_part(
    snapshot: &Arc<Snapshot>,
    part: &Part,
    shape: Arc<Shape>,
    mut digest: Digest,
) -> Result<Result<Digest, Unreadable>> {
    let wanted = schema::held(shape.schema.fields())?;
    if wanted.iter().any(|field| snapshot.fields.find(field.name()).is_none()) {
        let words =
            format!("{}: its columns are not those that the table has now", snapshot.place.url());
        return Ok(Err(Unreadable { cause: Cause::DatabaseProbablyChanged, words }));
    }
    let (mut batches, url) = (snapshot.rows(part, &wanted), snapshot.place.storage.url(&part.path));
    let read = tokio::spawn(async move {
        while let Some(batch) = batches.try_next().await? {
            let columns = as_planned(&batch, &shape).map_err(crate::internal)?;
            digest.add(Side::Lake, &shape, &shape.lake_rows(&columns));
        }
        Ok::<_, Failure>(digest)
    });
    let (cause, words) = match read.await {
        Ok(Ok(digest)) => return Ok(Ok(digest)),
        Ok(Err(own)) if own.reason == Reason::InputUnreadable => (Cause::CopyDamaged, own.message),
        Ok(Err(own)) if own.reason == Reason::Unrepresentable => {
            (Cause::DatabaseProbablyChanged, own.message)
        }
        Ok(Err(failure)) => return Err(failure),
        Err(_) => (Cause::CopyDamaged, format!("{url}: its pages cannot be decoded")),
    };
    Ok(Err(Unreadable { cause, words }))
}

async fn read(
    file: StoredFile,
    shape: Arc<Shape>,
    mut digest: Digest,
) -> Result<Result<Digest, Unreadable>, ParquetError> {
    let builder = file.open().await?;
    let (found, wanted) = (builder.schema().fields(), shape.schema.fields());
    let same = |(found, wanted): (&Arc<arrow_schema::Field>, &Arc<arrow_schema::Field>)| {
        found.name() == wanted.name()
            && in_parquet(found.data_type()) == in_parquet(wanted.data_type())
    };
    if found.len() != wanted.len() || !found.iter().zip(wanted).all(same) {
        let words = "its columns are not those that the table has now".into();
        return Ok(Err(Unreadable { cause: Cause::DatabaseProbablyChanged, words }));
    }
    let rows = (BATCH_BYTES / widest_rows(builder.metadata())).clamp(1, 4096);
    let mut batches = builder.with_batch_size(rows as usize).build()?;
    while let Some(batch) = batches.try_next().await? {
        digest.add(Side::Lake, &shape, &shape.lake_rows(&as_planned(&batch, &shape)?));
    }
    Ok(Ok(digest))
}

/// A type without the details that Parquet does not keep.
fn in_parquet(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(*precision, *scale)
        }
        DataType::Timestamp(unit, Some(_)) => DataType::Timestamp(*unit, Some("UTC".into())),
        DataType::List(item) => DataType::new_list(in_parquet(item.data_type()), true),
        other => other.clone(),
    }
}

fn as_planned(batch: &RecordBatch, shape: &Shape) -> Result<Vec<ArrayRef>, ParquetError> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let columns = batch.columns().iter().zip(shape.schema.fields());
    Ok(columns
        .map(|(column, field)| cast_with_options(column, field.data_type(), &strict))
        .collect::<Result<_, _>>()?)
}

/// The first way in which the files that are there are not those that the ledger recorded.
pub(super) async fn damage(
    storage: &Storage,
    recorded: &[DataFile],
    present: &[(String, u64)],
) -> Result<Option<String>> {
    let finding = |path: &str, words: &str| Ok(Some(format!("{} {words}", storage.url(path))));
    if let Some((path, _)) =
        present.iter().find(|(path, _)| recorded.iter().all(|file| file.path != *path))
    {
        return finding(path, "is not a file that Lakelift wrote");
    }
    for file in recorded {
        let Some(&(_, size)) = present.iter().find(|(path, _)| *path == file.path) else {
            return finding(&file.path, "is missing");
        };
        let mut hash = XxHash3_64::new();
        for start in (0..size).step_by(CHECKSUM_BLOCK as usize) {
            hash.write(
                &storage.read_range(&file.path, start..size.min(start + CHECKSUM_BLOCK)).await?,
            );
        }
        if format!("{:016x}", hash.finish()) != file.xxh3 {
            return finding(&file.path, "has changed since it was written");
        }
    }
    Ok(None)
}
