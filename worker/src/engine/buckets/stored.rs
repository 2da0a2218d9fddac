//! Keeps buckets in storage, where they outlive the process that dealt them.
//!
//! A file has the chunks of one bucket after another, and then an index.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use arrow_schema::SchemaRef;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Reason;
use serde::{Deserialize, Serialize};

use super::{Bucket, Place, header, read_raw};
use crate::engine::error::scratch_failure;
use crate::engine::failure;
use crate::storage::{Storage, Uploaded, Uploader};
use crate::{Result, internal};

/// For each bucket: where it ends, the length of its last chunk, and its rows.
type Entry = [u64; 3];
const ENTRY: u64 = size_of::<Entry>() as u64;
const BLOCK: u64 = 4 << 20;
const FILES_AT_ONCE: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct StoredBuckets {
    pub(crate) path: String,
    index_at: u64,
    pub(crate) rows: u64,
}

impl StoredBuckets {
    pub(crate) async fn store(
        buckets: Vec<Bucket>,
        path: String,
        uploader: &Uploader,
        storage: &Storage,
    ) -> Result<Self> {
        let (mut upload, mut index) = (uploader.start(path), vec![Entry::default()]);
        let (mut end, mut rows) = (0, 0);
        for bucket in buckets {
            let mut last = 0;
            for (file, mut place) in bucket.chains {
                while place.length > 0 {
                    let mut chunk = read_raw(&file, &mut place).map_err(failure)?;
                    chunk[..16].copy_from_slice(&header(last, last));
                    last = chunk.len() as u64;
                    end += last;
                    upload.write(vec![chunk.into()]).await?;
                }
            }
            index.push([end, last, bucket.rows as u64]);
            rows += bucket.rows as u64;
        }
        upload
            .write(vec![index.iter().flatten().flat_map(|word| word.to_le_bytes()).collect()])
            .await?;
        let Uploaded { path, bytes, staged, .. } = upload.finish().await?.await?;
        if !storage.place(&path, &staged, bytes).await? {
            return Err(
                Reason::StorageUnavailable.because(format!("{} has vanished", storage.url(&path)))
            );
        }
        Ok(Self { path, index_at: end, rows })
    }

    /// Copies some of the buckets from each of the files to the scratch disk.
    pub(crate) async fn fetch(
        files: &[Self],
        wanted: Range<usize>,
        schema: SchemaRef,
        storage: &Storage,
    ) -> Result<Vec<Bucket>> {
        let mut buckets =
            vec![Bucket { schema, chains: Vec::new(), rows: 0, bytes: 0 }; wanted.len()];
        // A few files on the scratch disk serve any number in storage.
        let shares = files.chunks(files.len().div_ceil(FILES_AT_ONCE).max(1));
        let fetched =
            futures::future::try_join_all(shares.map(|share| copy(share, &wanted, storage)))
                .await?;
        for (file, slices) in fetched {
            for (bucket, (place, rows, bytes)) in
                slices.into_iter().flat_map(|slice| slice.into_iter().enumerate())
            {
                let bucket = &mut buckets[bucket];
                bucket.chains.push((file.clone(), place));
                (bucket.rows, bucket.bytes) = (bucket.rows + rows, bucket.bytes + bytes);
            }
        }
        Ok(buckets)
    }
}

/// For each bucket of one stored file: its last chunk, its rows and its bytes.
type Slice = Vec<(Place, usize, usize)>;

async fn copy(
    files: &[StoredBuckets],
    wanted: &Range<usize>,
    storage: &Storage,
) -> Result<(Arc<std::fs::File>, Vec<Slice>)> {
    let mut scratch = tempfile::tempfile().map_err(scratch_failure)?;
    let (mut slices, mut base) = (Vec::new(), 0);
    for StoredBuckets { path, index_at, .. } in files {
        let entries =
            index_at + wanted.start as u64 * ENTRY..index_at + (wanted.end as u64 + 1) * ENTRY;
        let words: Bytes = storage.read_range(path, entries).await?;
        let words: Vec<_> =
            words.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        let entries: &[Entry] = words.as_chunks().0;
        let (Some(&[start, ..]), Some(&[end, ..])) = (entries.first(), entries.get(wanted.len()))
        else {
            return Err(internal(format!("{} is cut short", storage.url(path))));
        };
        let blocks = (start..end).step_by(BLOCK as usize);
        let blocks = blocks.map(|at| storage.read_range(path, at..end.min(at + BLOCK)));
        let mut blocks = futures::stream::iter(blocks).buffered(2);
        while let Some(block) = blocks.try_next().await? {
            scratch.write_all(&block).map_err(scratch_failure)?;
        }
        let bucket = |pair: &[Entry]| {
            let ([from, ..], [to, length, rows]) = (pair[0], pair[1]);
            (
                Place { offset: base + to - start - length, length },
                rows as usize,
                (to - from) as usize,
            )
        };
        slices.push(entries.windows(2).map(bucket).collect());
        base += end - start;
    }
    Ok((Arc::new(scratch), slices))
}
