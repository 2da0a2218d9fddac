//! Streams a file to storage in parts, several at a time, within a fixed amount of memory.

use std::collections::VecDeque;
use std::hash::Hasher;
use std::sync::Arc;

use bytes::Bytes;
use lakelift_crds::quantity::MIB;
use object_store::PutPayload;
use tokio::sync::{OnceCell, Semaphore};
use tokio::task::JoinSet;
use twox_hash::XxHash3_64;

use super::{Staged, Staging, Storage, parse};
use crate::{Result, internal};

const SMALLEST_PART: u64 = 8 * MIB;
/// Half of S3's limit, so a file has room to overshoot its target.
const MOST_PARTS: u64 = 5_000;
/// Parts in flight count by their size in these, so that many small files go up at once.
const SLOT: u64 = MIB;

pub(super) struct Part {
    pub(super) index: usize,
    pub(super) offset: u64,
    pub(super) data: PutPayload,
    pub(super) is_last: bool,
}

/// Starts uploads, and bounds the parts that they have in flight together.
#[derive(Clone)]
pub(crate) struct Uploader {
    storage: Storage,
    part_size: usize,
    in_flight: Arc<Semaphore>,
}

impl Uploader {
    pub(crate) fn new(storage: Storage, file_size: u64, memory: u64) -> Self {
        let part_size = (file_size / MOST_PARTS).next_multiple_of(MIB).max(SMALLEST_PART);
        let in_flight = Arc::new(Semaphore::new(memory.max(part_size).div_ceil(SLOT) as usize));
        Self { storage, part_size: part_size as usize, in_flight }
    }

    pub(crate) fn start(&self, path: String) -> Upload {
        let (staging, waiting, sending, parts, hash) = Default::default();
        Upload {
            uploader: self.clone(),
            path,
            staging,
            waiting,
            sending,
            parts,
            hash,
            sent: 0,
            size: 0,
        }
    }
}

/// A file on its way to being staged. If it is dropped, the next sweep discards it.
pub(crate) struct Upload {
    uploader: Uploader,
    path: String,
    staging: Arc<OnceCell<Box<dyn Staging>>>,
    waiting: VecDeque<Bytes>,
    sending: JoinSet<Result<(usize, String)>>,
    parts: Vec<String>,
    hash: Box<XxHash3_64>,
    sent: u64,
    size: u64,
}

/// A whole file, staged.
pub(crate) struct Uploaded {
    pub(crate) path: String,
    pub(crate) bytes: u64,
    pub(crate) xxh3: u64,
    pub(crate) staged: Staged,
}

impl Upload {
    /// Adds data, and waits while too many parts are in flight.
    pub(crate) async fn write(&mut self, blocks: Vec<Bytes>) -> Result<()> {
        for block in blocks {
            self.hash.write(&block);
            self.size += block.len() as u64;
            self.waiting.push_back(block);
            // All parts but the last are the same size, as some stores demand.
            while self.size - self.sent > self.uploader.part_size as u64 {
                self.send(self.uploader.part_size).await?;
            }
        }
        Ok(())
    }

    /// Sends the last part. The future that it gives holds no data, and ends when all is stored.
    pub(crate) async fn finish(mut self) -> Result<impl Future<Output = Result<Uploaded>> + use<>> {
        self.send((self.size - self.sent) as usize).await?;
        Ok(async move {
            while let Some(joined) = self.sending.join_next().await {
                self.note(joined.map_err(internal)??);
            }
            if self.parts.iter().all(String::is_empty) {
                self.parts.clear();
            }
            let id = self.staging.get().map(|own| own.id().into()).unwrap_or_default();
            let staged = Staged { id, parts: self.parts };
            Ok(Uploaded { path: self.path, bytes: self.size, xxh3: self.hash.finish(), staged })
        })
    }

    fn note(&mut self, (index, tag): (usize, String)) {
        self.parts[index] = tag;
    }

    async fn send(&mut self, length: usize) -> Result<()> {
        let slots = (length as u64).div_ceil(SLOT).max(1) as u32;
        let permit =
            self.uploader.in_flight.clone().acquire_many_owned(slots).await.map_err(internal)?;
        while let Some(joined) = self.sending.try_join_next() {
            self.note(joined.map_err(internal)??);
        }
        let is_last = self.sent + length as u64 == self.size;
        let part =
            Part { index: self.parts.len(), offset: self.sent, data: self.take(length), is_last };
        self.parts.push(String::new());
        self.sent += length as u64;
        let (storage, path, staging) =
            (self.uploader.storage.clone(), self.path.clone(), self.staging.clone());
        self.sending.spawn(async move {
            let (location, index) = (parse(&path)?, part.index);
            let staging = staging.get_or_try_init(|| storage.backend.begin(&location)).await;
            let tag = storage.explain("write", &path, staging)?.put(part).await;
            drop(permit);
            Ok((index, storage.explain("write", &path, tag)?))
        });
        Ok(())
    }

    fn take(&mut self, mut length: usize) -> PutPayload {
        let mut blocks = Vec::new();
        while let Some(mut block) = self.waiting.pop_front() {
            if block.len() > length {
                self.waiting.push_front(block.split_off(length));
            }
            length -= block.len();
            blocks.push(block);
            if length == 0 {
                break;
            }
        }
        blocks.into_iter().collect()
    }
}
