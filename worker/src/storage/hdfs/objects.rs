//! HDFS as an object store, for the engine and for Delta's library.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use hdfs_native::client::FileStatus;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult,
    UploadPart,
};

use super::{Hdfs, asked};
use crate::storage::{Backend, CONCURRENCY, StoreResult};

const WRITTEN: PutResult = PutResult { e_tag: None, version: None };

impl fmt::Display for Hdfs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "hdfs:{}", self.root)
    }
}

impl fmt::Debug for Hdfs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

fn meta(location: Path, status: &FileStatus) -> ObjectMeta {
    ObjectMeta {
        location,
        last_modified: (UNIX_EPOCH + Duration::from_millis(status.modification_time)).into(),
        size: status.length as u64,
        e_tag: Some(format!("{:x}-{:x}", status.modification_time, status.length)),
        version: None,
    }
}

fn unneeded(operation: &str) -> Error {
    Error::NotSupported { source: format!("{operation} on HDFS").into() }
}

#[async_trait]
impl ObjectStore for Hdfs {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> StoreResult<GetResult> {
        let (client, file) = (&self.hdfs.client, self.file(location.as_ref()));
        let status = asked(client.get_file_info(&file)).await?;
        if status.isdir {
            return Err(Error::NotFound { path: file, source: "it is a folder".into() });
        }
        let meta = meta(location.clone(), &status);
        options.check_preconditions(&meta)?;
        let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
        let range =
            range.map_err(|error| Error::Generic { store: "HDFS", source: error.into() })?;
        let mut data = bytes::Bytes::new();
        if !options.head && !range.is_empty() {
            let reader = asked(client.read(&file)).await?;
            // The client would panic at a range beyond the end.
            if (reader.file_length() as u64) < range.end {
                return Err(Error::Precondition { path: file, source: "it has shrunk".into() });
            }
            data =
                asked(reader.read_range(range.start as usize, (range.end - range.start) as usize))
                    .await?;
        }
        let payload = GetResultPayload::Stream(stream::iter([Ok(data)]).boxed());
        Ok(GetResult { payload, meta, range, attributes: Default::default() })
    }

    /// A folder that vanishes meanwhile has no files, and hides no others.
    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> StoreResult<ListResult> {
        let folder = self.file(prefix.map_or("", Path::as_ref));
        let entries = match asked(self.hdfs.client.list_status(&folder, false)).await {
            Err(Error::NotFound { .. }) => Vec::new(),
            entries => entries?,
        };
        let mut listing = ListResult { common_prefixes: Vec::new(), objects: Vec::new() };
        // The listing of a file is that file.
        for entry in entries.iter().filter(|entry| entry.path != folder) {
            let location = Path::parse(entry.path.get(self.root.len()..).unwrap_or_default())?;
            match entry.isdir {
                true => listing.common_prefixes.push(location),
                false => listing.objects.push(meta(location, entry)),
            }
        }
        Ok(listing)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, StoreResult<ObjectMeta>> {
        let (store, mut folders) = (self.clone(), vec![prefix.cloned().unwrap_or_default()]);
        Box::pin(async_stream::try_stream! {
            while !folders.is_empty() {
                let store = store.clone();
                let list = move |folder: Path| {
                    let store = store.clone();
                    async move { store.list_with_delimiter(Some(&folder)).await }
                };
                let level = stream::iter(std::mem::take(&mut folders));
                let mut listings = level.map(list).buffered(CONCURRENCY);
                while let Some(listing) = listings.try_next().await? {
                    folders.extend(listing.common_prefixes);
                    for file in listing.objects {
                        yield file;
                    }
                }
            }
        })
    }

    async fn put_opts(
        &self,
        location: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> StoreResult<PutResult> {
        if let PutMode::Update(_) = options.mode {
            return Err(unneeded("a conditional update"));
        }
        self.write(location, payload, options.mode == PutMode::Overwrite).await.map(|()| WRITTEN)
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        _: PutMultipartOptions,
    ) -> StoreResult<Box<dyn MultipartUpload>> {
        Ok(Box::new(Gathered {
            store: self.clone(),
            location: location.clone(),
            parts: Vec::new(),
        }))
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, StoreResult<Path>>,
    ) -> BoxStream<'static, StoreResult<Path>> {
        let store = self.clone();
        let delete = move |location: Path| {
            let store = store.clone();
            async move { Backend::delete(&store, &location).await.map(|()| location) }
        };
        locations.and_then(delete).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> StoreResult<()> {
        Err(unneeded("a copy"))
    }
}

/// Only a checkpoint of Delta's comes this way, and its table's log is in memory anyway.
#[derive(Debug)]
struct Gathered {
    store: Hdfs,
    location: Path,
    parts: Vec<PutPayload>,
}

#[async_trait]
impl MultipartUpload for Gathered {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.parts.push(data);
        std::future::ready(Ok(())).boxed()
    }

    async fn complete(&mut self) -> StoreResult<PutResult> {
        let data = self.parts.drain(..).flatten().collect();
        self.store.write(&self.location, data, true).await.map(|()| WRITTEN)
    }

    async fn abort(&mut self) -> StoreResult<()> {
        Ok(())
    }
}
