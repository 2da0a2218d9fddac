//! The bytes of a list of files, fetched ahead and side by side for a parser on a thread of its own.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::stream::BoxStream;
use lakelift_crds::quantity::MIB;
use lakelift_crds::report::{Failure, Reason};
use object_store::{Error, GetOptions, ObjectMeta};
use tokio::runtime::Handle;

use crate::storage::{Storage, explain};
use crate::{Result, internal};

pub(super) const SIZE: u64 = MIB;
/// How much may be on its way, and in how many requests.
const AHEAD: u64 = 8 * MIB;
const MOST_REQUESTS: u64 = 32;

pub(super) struct Blocks {
    stream: BoxStream<'static, Result<Bytes>>,
    block: Bytes,
    /// What the current file has beyond the block in hand.
    left: u64,
    pub(super) consumed: u64,
    /// The store's, which a parser would take for a fault in the file.
    pub(super) failure: Option<Failure>,
}

impl Blocks {
    pub(super) fn new(storage: &Storage, files: Vec<ObjectMeta>) -> Result<Self> {
        let largest = files.iter().map(|file| file.size).max().unwrap_or(0).clamp(1, SIZE);
        let ranges = files.into_iter().flat_map(|file| {
            (0..file.size).step_by(SIZE as usize).map(move |start| (file.clone(), start))
        });
        let (storage, objects) = (storage.clone(), storage.objects()?);
        let fetch = move |(file, start): (ObjectMeta, u64)| {
            let (objects, url) = (objects.clone(), storage.url(file.location.as_ref()));
            let options = GetOptions {
                if_match: file.e_tag.clone(),
                range: Some((start..file.size.min(start + SIZE)).into()),
                ..GetOptions::default()
            };
            let task = tokio::spawn(async move {
                let read = async { objects.get_opts(&file.location, options).await?.bytes().await };
                read.await.map_err(|error| match error {
                    Error::Precondition { .. } | Error::NotFound { .. } => Reason::InputUnreadable
                        .because(format!("{url} changed while it was being read. Run again")),
                    error => explain("read", &url, &error),
                })
            });
            async { task.await.map_err(internal)? }
        };
        let requests = (AHEAD / largest).min(MOST_REQUESTS) as usize;
        let stream = futures::stream::iter(ranges).map(fetch).buffered(requests).boxed();
        Ok(Self { stream, block: Bytes::new(), left: 0, consumed: 0, failure: None })
    }

    /// Moves on to the next file. The last one must have been read to its end.
    pub(super) fn start(&mut self, size: u64) {
        if self.left > 0 || !self.block.is_empty() {
            self.failure = Some(internal("a file was not read to its end"));
        }
        self.left = size;
    }
}

impl Read for Blocks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.is_empty() && self.left > 0 {
            let next = Handle::current().block_on(self.stream.next());
            self.block =
                next.unwrap_or_else(|| Err(internal("a file ended early"))).map_err(|failure| {
                    self.failure = Some(failure);
                    io::Error::other("the store failed")
                })?;
            self.left = self.left.saturating_sub(self.block.len() as u64);
        }
        let length = buffer.len().min(self.block.len());
        self.block.copy_to_slice(&mut buffer[..length]);
        self.consumed += length as u64;
        Ok(length)
    }
}
