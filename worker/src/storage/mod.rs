//! The lake's files, in a folder, in a bucket or on HDFS.
//!
//! A data file is written once, out of readers' sight, and later put in place by an operation that
//! moves no data: a rename in a folder or on HDFS, the completion of a multipart upload in a bucket.

mod bucket;
mod client;
mod error;
mod folder;
mod hdfs;
mod unfinished;
mod upload;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::location::Store;
use lakelift_crds::report::Reason;
use lakelift_crds::task;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStore};
use serde::{Deserialize, Serialize};

use crate::{Context, Result, internal};
pub(crate) use client::aws_identity;
pub(crate) use error::explain;
pub(crate) use upload::{Upload, Uploaded, Uploader};

/// The folder, under the storage's root, that holds all that is not a dataset.
pub(crate) const OWN_FOLDER: &str = "_lakelift";
/// Where files are staged, except in a bucket.
const STAGED: &str = "_lakelift/staged";
/// Ends the name under which a small file is written there.
const TEMPORARY: &str = ".tmp";
/// How many small requests run at once.
pub(crate) const CONCURRENCY: usize = 32;

type StoreResult<T> = object_store::Result<T>;

/// What it takes to put a staged file in place.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Staged {
    pub(crate) id: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) parts: Vec<String>,
}

/// A staged file as a listing shows it.
pub(crate) struct Unplaced {
    pub(crate) path: String,
    pub(crate) id: String,
}

/// What differs between kinds of store. Paths are relative to the storage's root, and a
/// write is durable when it returns.
#[async_trait]
trait Backend: Send + Sync {
    /// For reading and listing.
    fn objects(&self) -> StoreResult<Arc<dyn ObjectStore>>;
    /// Writes a whole small file at once, or fails with `AlreadyExists`.
    async fn create(&self, path: &Path, data: Bytes) -> StoreResult<()>;
    async fn delete(&self, path: &Path) -> StoreResult<()>;
    async fn begin(&self, path: &Path) -> StoreResult<Box<dyn Staging>>;
    /// Fails with `NotFound` if the staged file is gone.
    async fn probe(&self, path: &Path, staged: &Staged) -> StoreResult<()>;
    async fn place(&self, path: &Path, staged: &Staged) -> StoreResult<()>;
    async fn discard(&self, path: &Path, id: &str) -> StoreResult<()>;
    /// Every staged file, whole or not, that is meant for the folder, and what a killed `create`
    /// left behind.
    async fn unplaced(&self, folder: &Path) -> StoreResult<Vec<Unplaced>>;
}

/// A staged file that is being written.
#[async_trait]
trait Staging: Send + Sync {
    fn id(&self) -> &str;
    /// Several parts come at once. It gives what `place` needs to know of this one.
    async fn put(&self, part: upload::Part) -> StoreResult<String>;
}

#[derive(Clone)]
pub(crate) struct Storage {
    backend: Arc<dyn Backend>,
    url: Arc<str>,
    /// A bucket's settings, credentials among them.
    #[cfg_attr(not(feature = "hudi"), expect(dead_code))]
    settings: Option<Arc<[(String, String)]>>,
}

impl Storage {
    /// Sends no request and makes no folder.
    pub(crate) fn open(storage: &task::Storage, context: &Context) -> Result<Self> {
        match &storage.store {
            Store::Folder(path) => {
                let root =
                    std::path::absolute(std::path::Path::new(".").join(&context.folder).join(path))
                        .map_err(internal)?;
                let url = root.display().to_string().trim_end_matches('/').into();
                Ok(Self { url, backend: Arc::new(folder::Folder::new(root)), settings: None })
            }
            Store::Bucket { cloud, bucket, prefix } => {
                let (client, settings) = client::connect(*cloud, bucket, storage, context)?;
                let backend = Arc::new(bucket::Bucket::new(client, parse(prefix)?));
                let settings = Some(settings.into());
                Ok(Self { url: storage.store.to_string().into(), backend, settings })
            }
            Store::Hdfs { name_node, prefix } => {
                let backend = Arc::new(hdfs::Hdfs::open(name_node, prefix, storage, context)?);
                Ok(Self { url: storage.store.to_string().into(), backend, settings: None })
            }
        }
    }

    /// A path as users would give it to another tool.
    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}/{path}", self.url)
    }

    fn explain<T>(&self, action: &str, path: &str, result: StoreResult<T>) -> Result<T> {
        result.map_err(|error| error::explain(action, &self.url(path), &error))
    }

    /// As `explain`, but what is not there is `None`.
    fn found<T>(&self, action: &str, path: &str, result: StoreResult<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error::is_absent(&error) => Ok(None),
            result => self.explain(action, path, result).map(Some),
        }
    }

    /// For a reader of our files that is not ours.
    pub(crate) fn objects(&self) -> Result<Arc<dyn ObjectStore>> {
        self.explain("open", "", self.backend.objects())
    }

    /// A folder's URL and the store's settings, for a library that makes a client of its own.
    #[cfg(feature = "hudi")]
    pub(crate) fn address(&self, folder: &str) -> Result<(String, &[(String, String)])> {
        let root = match &self.settings {
            Some(_) => self.url.splitn(4, '/').take(3).collect::<Vec<_>>().join("/"),
            None => "file://".into(),
        };
        let whole = self.url(folder);
        let path = match whole.strip_prefix(&root) {
            Some(key) => key.into(),
            // The library takes no `..`.
            None => std::fs::canonicalize(&*self.url)
                .map_or(whole.clone(), |real| format!("{}/{folder}", real.display())),
        };
        let mut url = url::Url::parse(&format!("{root}/")).map_err(internal)?;
        let mut segments = url.path_segments_mut().map_err(|()| internal("a URL has no path"))?;
        segments.clear().extend(path.split('/').filter(|name| !name.is_empty()));
        drop(segments);
        Ok((url.into(), self.settings.as_deref().unwrap_or_default()))
    }

    /// The files in a folder itself, in the order of their names.
    pub(crate) async fn children(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        let prefix = parse(folder)?;
        let listing = async { self.backend.objects()?.list_with_delimiter(Some(&prefix)).await };
        let listing = self.found("list", folder, listing.await)?;
        let mut files = listing.map(|listing| listing.objects).unwrap_or_default();
        files.sort_unstable_by(|a, b| a.location.cmp(&b.location));
        Ok(files)
    }

    /// The files under a folder, or else the one file of that name.
    pub(crate) async fn under(&self, path: &str) -> Result<Vec<ObjectMeta>> {
        let named = Path::parse(path)
            .map_err(|error| Reason::InputUnreadable.because(error.to_string()))?;
        let listing = async {
            let objects = self.backend.objects()?;
            let under: Vec<_> = objects.list(Some(&named)).try_collect().await?;
            if under.is_empty() && named != Path::default() {
                // A store with a prefix leaves that on the name that `head` gives.
                return Ok(vec![ObjectMeta {
                    location: named.clone(),
                    ..objects.head(&named).await?
                }]);
            }
            Ok(under)
        };
        Ok(self.found("list", path, listing.await)?.unwrap_or_default())
    }

    pub(crate) async fn has(&self, path: &str) -> Result<bool> {
        Ok(self.size(path).await?.is_some())
    }

    async fn size(&self, path: &str) -> Result<Option<u64>> {
        let location = parse(path)?;
        let head = async { self.backend.objects()?.head(&location).await };
        Ok(self.found("look for", path, head.await)?.map(|file| file.size))
    }

    /// The paths and sizes of all files under a folder.
    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let prefix = parse(folder)?;
        let listing = async {
            let files = self.backend.objects()?.list(Some(&prefix));
            files.map_ok(|file| (file.location.to_string(), file.size)).try_collect().await
        };
        Ok(self.found("list", folder, listing.await)?.unwrap_or_default())
    }

    pub(crate) async fn read(&self, path: &str) -> Result<Option<Bytes>> {
        let location = parse(path)?;
        let read = async { self.backend.objects()?.get(&location).await?.bytes().await };
        self.found("read", path, read.await)
    }

    pub(crate) async fn read_range(
        &self,
        path: &str,
        range: std::ops::Range<u64>,
    ) -> Result<Bytes> {
        let location = parse(path)?;
        let read = async { self.backend.objects()?.get_range(&location, range).await };
        self.explain("read", path, read.await)
    }

    /// Writes a small file unless one is there, and says whether the file now holds this data.
    pub(crate) async fn create(&self, path: &str, data: Bytes) -> Result<bool> {
        let location = parse(path)?;
        persist(|| async {
            match self.backend.create(&location, data.clone()).await {
                // A retry of our own write ends here too. With no file there, two writes were
                // both under way.
                Err(error @ Error::AlreadyExists { .. }) => match self.read(path).await? {
                    Some(there) => Ok(there == data),
                    None => self.explain("write", path, Err(error)),
                },
                result => self.explain("write", path, result).map(|()| true),
            }
        })
        .await
    }

    pub(crate) async fn delete(&self, paths: Vec<String>) -> Result<()> {
        let delete = async |path: String| {
            persist(|| async {
                self.found("delete", &path, self.backend.delete(&parse(&path)?).await).map(drop)
            })
            .await
        };
        futures::stream::iter(paths).map(delete).buffer_unordered(CONCURRENCY).try_collect().await
    }

    /// Whether a staged file is still there. A bucket's lifecycle rule may have removed it.
    pub(crate) async fn holds(&self, path: &str, staged: &Staged) -> Result<bool> {
        let probe = self.backend.probe(&parse(path)?, staged).await;
        Ok(self.found("look for", path, probe)?.is_some())
    }

    /// Puts a staged file in place, if that is not done yet. `false` means that it is lost.
    pub(crate) async fn place(&self, path: &str, staged: &Staged, bytes: u64) -> Result<bool> {
        let location = parse(path)?;
        let Err(error) = self.backend.place(&location, staged).await else { return Ok(true) };
        if self.size(path).await? == Some(bytes) {
            return Ok(true);
        }
        self.found("publish", path, Err::<(), _>(error)).map(|_| false)
    }

    pub(crate) async fn discard(&self, files: Vec<Unplaced>) -> Result<()> {
        let discard = async |Unplaced { path, id }| {
            self.found("discard", &path, self.backend.discard(&parse(&path)?, &id).await).map(drop)
        };
        futures::stream::iter(files).map(discard).buffer_unordered(CONCURRENCY).try_collect().await
    }

    /// Discards the staged files of a folder whose names `is_stray` picks.
    pub(crate) async fn sweep(&self, folder: &str, is_stray: impl Fn(&str) -> bool) -> Result<()> {
        let unplaced = self.backend.unplaced(&parse(folder)?).await;
        let unplaced = self.found("list unfinished uploads in", folder, unplaced)?;
        let mut strays = unplaced.unwrap_or_default();
        let is_temporary = |file: &Unplaced| file.path == file.id && file.id.ends_with(TEMPORARY);
        strays.retain(|file| is_temporary(file) || is_stray(file_name(&file.path)));
        self.discard(strays).await
    }
}

/// The client does not repeat these requests after a reset connection, because it cannot know that
/// to be safe. One that it has already tried for long is not tried again.
async fn persist<T, F: Future<Output = Result<T>>>(request: impl Fn() -> F) -> Result<T> {
    const TRIES: u32 = 5;
    let (deadline, mut tries) = (Instant::now() + Duration::from_secs(150), 0);
    loop {
        tries += 1;
        match request().await {
            Err(failure)
                if failure.reason.is_transient() && tries < TRIES && Instant::now() < deadline =>
            {
                tokio::time::sleep(crate::backoff::backoff(tries)).await;
            }
            result => return result,
        }
    }
}

pub(crate) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// The folders that a path is in, outermost first.
pub(crate) fn folders(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(slash, _)| &path[..slash])
}

/// A name, with its schema if it has one, as one folder that cannot be mistaken for a path, a
/// pattern, a hidden folder or a Hive partition. Letters and digits of any script stay, and the
/// rest is percent-encoded. A name too long for a file system is cut, and ends in a hash.
pub(crate) fn folder_name(names: &[&str]) -> String {
    const LONGEST: usize = 255;
    let encoded = |name: &&str| {
        let mut folder = String::new();
        for (index, c) in name.char_indices() {
            if c.is_alphanumeric() || c == '-' || c == '_' && index > 0 {
                folder.push(c);
            } else {
                let bytes = &name.as_bytes()[index..index + c.len_utf8()];
                folder
                    .extend(bytes.iter().map(|&byte| percent_encoding::percent_encode_byte(byte)));
            }
        }
        if folder.is_empty() { "%00".into() } else { folder }
    };
    match names.iter().map(encoded).collect::<Vec<_>>().join(".") {
        folder if folder.len() <= LONGEST => folder,
        folder => format!(
            "{}~{}",
            &folder[..folder.floor_char_boundary(200)],
            &lakelift_crds::digest(&folder)[..16]
        ),
    }
}

fn parse(path: &str) -> Result<Path> {
    Path::parse(path).map_err(internal)
}

#[cfg(test)]
mod tests {
    use super::folder_name;

    #[test]
    fn no_name_escapes_its_folder_or_hides_it() {
        assert_eq!(folder_name(&["Order_lines-2"]), "Order_lines-2");
        assert_eq!(folder_name(&["주문"]), "주문");
        assert_eq!(folder_name(&["../x"]), "%2E%2E%2Fx");
        assert_eq!(folder_name(&["_a=b*%"]), "%5Fa%3Db%2A%25");
        assert_eq!(folder_name(&[""]), "%00");
        assert_eq!(folder_name(&["a.b", "c"]), "a%2Eb.c");
        let long = |last| folder_name(&[&format!("{}{last}", "주 ".repeat(60))]);
        assert!(long('a').len() <= 255 && long('a') != long('b'));
    }
}
