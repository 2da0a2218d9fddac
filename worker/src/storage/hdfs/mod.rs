//! Storage on HDFS. A file is written in a folder of ours and then renamed, which is atomic and
//! refuses a name that is taken.

mod error;
mod objects;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use hdfs_native::HdfsError;
use hdfs_native::file::FileWriter;
use lakelift_crds::task;
use object_store::path::Path;
use object_store::{Error, ObjectStore, PutPayload};
use tokio::sync::{Mutex, watch};

use super::upload::Part;
use super::{
    Backend, STAGED, Staged, Staging, StoreResult, TEMPORARY, Unplaced, file_name, folders,
};
use crate::{Context, Result};
use error::asked;
pub(super) use error::explain;
use settings::Connected;

/// Another run's sweep can take a temporary file, or a folder that is still empty.
const MOST_TRIES: usize = 4;

#[derive(Clone)]
pub(super) struct Hdfs {
    hdfs: Arc<Connected>,
    /// Empty, or with a slash at its start alone.
    root: Arc<str>,
}

impl Hdfs {
    pub(super) fn open(
        name_node: &str,
        prefix: &str,
        storage: &task::Storage,
        context: &Context,
    ) -> Result<Self> {
        let hdfs = Arc::new(settings::connect(name_node, storage, context)?);
        Ok(Self { hdfs, root: format!("/{prefix}").trim_end_matches('/').into() })
    }

    fn file(&self, path: &str) -> String {
        format!("{}/{path}", self.root)
    }

    /// An id is a file's name. It comes from the ledger, and must not lead out of the folder.
    fn staged_file(&self, id: &str) -> String {
        self.file(&format!("{STAGED}/{}", file_name(id)))
    }

    /// Does work on a file, once more if its folder had first to be made.
    async fn in_folder<T, F>(&self, file: &str, work: impl Fn() -> F) -> StoreResult<T>
    where
        F: Future<Output = Result<T, HdfsError>>,
    {
        match asked(work()).await {
            Err(Error::NotFound { .. }) => {
                let folder = folders(file).last().filter(|own| !own.is_empty()).unwrap_or("/");
                asked(self.hdfs.client.mkdirs(folder, self.hdfs.folder_mode, true)).await?;
                asked(work()).await
            }
            done => done,
        }
    }

    async fn start(&self, file: &str) -> StoreResult<FileWriter> {
        let options = self.hdfs.files.clone().create_parent(false);
        self.in_folder(file, || self.hdfs.client.create(file, &options)).await
    }

    /// Never shows half a file.
    async fn write(&self, path: &Path, data: PutPayload, overwrite: bool) -> StoreResult<()> {
        let (client, target) = (&self.hdfs.client, self.file(path.as_ref()));
        let mut tries = 0;
        loop {
            tries += 1;
            let temporary = self.staged_file(&format!("{:016x}{TEMPORARY}", fastrand::u64(..)));
            let written = async {
                let mut writer = self.start(&temporary).await?;
                for block in &data {
                    asked(writer.write_bytes(block.clone())).await?;
                }
                asked(writer.close()).await?;
                self.in_folder(&target, || client.rename(&temporary, &target, overwrite)).await
            };
            match written.await {
                Err(Error::NotFound { .. }) if tries < MOST_TRIES => {}
                Err(error @ Error::AlreadyExists { .. }) => {
                    // If this fails, the next sweep removes it.
                    let _ = asked(client.delete(&temporary, false)).await;
                    return Err(error);
                }
                done => return done,
            }
        }
    }
}

#[async_trait]
impl Backend for Hdfs {
    fn objects(&self) -> StoreResult<Arc<dyn ObjectStore>> {
        Ok(Arc::new(self.clone()))
    }

    async fn create(&self, path: &Path, data: Bytes) -> StoreResult<()> {
        self.write(path, data.into(), false).await
    }

    async fn delete(&self, path: &Path) -> StoreResult<()> {
        let client = &self.hdfs.client;
        asked(client.delete(&self.file(path.as_ref()), false)).await?;
        // Only an empty folder can be removed, so this stops at the first that is in use.
        for folder in folders(path.as_ref()).collect::<Vec<_>>().into_iter().rev() {
            let folder = self.file(folder);
            let is_empty =
                asked(async { client.list_status_iter(&folder, false).next().await.transpose() });
            if !matches!(is_empty.await, Ok(None))
                || asked(client.delete(&folder, false)).await.is_err()
            {
                break;
            }
        }
        Ok(())
    }

    async fn begin(&self, path: &Path) -> StoreResult<Box<dyn Staging>> {
        let id = path.filename().unwrap_or_default().to_owned();
        let (store, next) = (self.clone(), watch::Sender::new(Some(0)));
        Ok(Box::new(Stream { store, id, writer: Mutex::default(), next }))
    }

    async fn probe(&self, _: &Path, staged: &Staged) -> StoreResult<()> {
        asked(self.hdfs.client.get_file_info(&self.staged_file(&staged.id))).await.map(drop)
    }

    async fn place(&self, path: &Path, staged: &Staged) -> StoreResult<()> {
        self.probe(path, staged).await?;
        let (from, to) = (self.staged_file(&staged.id), self.file(path.as_ref()));
        self.in_folder(&to, || self.hdfs.client.rename(&from, &to, false)).await
    }

    async fn discard(&self, _: &Path, id: &str) -> StoreResult<()> {
        asked(self.hdfs.client.delete(&self.staged_file(id), false)).await.map(drop)
    }

    /// All steps stage in one folder. Their files' names tell them apart.
    async fn unplaced(&self, _: &Path) -> StoreResult<Vec<Unplaced>> {
        let files = asked(self.hdfs.client.list_status(&self.file(STAGED), false)).await?;
        let names = files.iter().map(|file| file_name(&file.path));
        Ok(names.map(|id| Unplaced { path: id.into(), id: id.into() }).collect())
    }
}

/// A file that takes its parts one after another.
struct Stream {
    store: Hdfs,
    id: String,
    /// The first part makes it, so that no later one waits for a part that has failed to.
    writer: Mutex<Option<FileWriter>>,
    /// The part whose turn it is. None once one has failed.
    next: watch::Sender<Option<usize>>,
}

#[async_trait]
impl Staging for Stream {
    fn id(&self) -> &str {
        &self.id
    }

    async fn put(&self, part: Part) -> StoreResult<String> {
        let mut turns = self.next.subscribe();
        let is_due = |next: &Option<usize>| next.is_none_or(|next| next == part.index);
        if !turns.wait_for(is_due).await.is_ok_and(|next| next.is_some()) {
            // Its own failure ends the upload, and says why.
            return Ok(String::new());
        }
        let written = async {
            let mut open = self.writer.lock().await;
            let writer = match open.take() {
                Some(writer) => writer,
                None => self.store.start(&self.store.staged_file(&self.id)).await?,
            };
            let writer = open.insert(writer);
            for block in part.data {
                asked(writer.write_bytes(block)).await?;
            }
            if part.is_last {
                return asked(writer.close()).await;
            }
            // The part counts against memory until the client has let go of its copy.
            let synced = async {
                match writer.hsync().await {
                    Err(HdfsError::OperationFailed(why)) if why.contains("erasure") => Ok(()),
                    synced => synced,
                }
            };
            asked(synced).await
        };
        let written = written.await;
        self.next.send_replace(written.is_ok().then_some(part.index + 1));
        written.map(|()| String::new())
    }
}
