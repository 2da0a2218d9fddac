//! Storage in a local folder. Every write is synced, so the ledger also survives a power cut.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{Error, ObjectStore};

use super::upload::Part;
use super::{Backend, STAGED, Staged, Staging, StoreResult, TEMPORARY, Unplaced};

pub(super) struct Folder {
    root: PathBuf,
    staged: PathBuf,
}

impl Folder {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { staged: root.join(STAGED), root }
    }

    fn file(&self, path: &Path) -> PathBuf {
        self.root.join(path.as_ref())
    }

    /// An id is a file's name. It comes from the ledger, and must not lead out of the folder.
    fn staged_file(&self, id: &str) -> PathBuf {
        self.staged.join(FilePath::new(id).file_name().unwrap_or_default())
    }

    async fn staged_names(&self) -> StoreResult<Vec<String>> {
        let staged = self.staged.clone();
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().display().to_string());
        blocking(move || fs::read_dir(staged)?.map(name).collect()).await
    }
}

#[async_trait]
impl Backend for Folder {
    fn objects(&self) -> StoreResult<Arc<dyn ObjectStore>> {
        Ok(Arc::new(LocalFileSystem::new_with_prefix(&self.root)?))
    }

    async fn create(&self, path: &Path, data: Bytes) -> StoreResult<()> {
        let target = self.file(path);
        let temporary = self.staged.join(format!("{:016x}{TEMPORARY}", fastrand::u64(..)));
        blocking(move || {
            // Another run's sweep can take the temporary file before it is linked.
            let mut linked = link_new(&temporary, &target, &data);
            for _ in 0..3 {
                if linked.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                    linked = link_new(&temporary, &target, &data);
                }
            }
            // If this fails, the next sweep removes it.
            let _ = fs::remove_file(&temporary);
            linked
        })
        .await
    }

    async fn delete(&self, path: &Path) -> StoreResult<()> {
        let (file, root) = (self.file(path), self.root.clone());
        blocking(move || {
            let removed = fs::remove_file(&file).and_then(|()| sync_parent(&file));
            let mut parents = file.ancestors().skip(1).take_while(|folder| *folder != root);
            // Only an empty folder can be removed, so this stops at the first that is in use.
            let _ = parents.try_for_each(fs::remove_dir);
            removed
        })
        .await
    }

    async fn begin(&self, path: &Path) -> StoreResult<Box<dyn Staging>> {
        let id = path.filename().unwrap_or_default().to_owned();
        let file = self.staged_file(&id);
        blocking(move || {
            make_parent(&file)?;
            File::create_new(&file)?;
            sync_parent(&file)?;
            Ok(Box::new(StagedFile { id, file }) as _)
        })
        .await
    }

    async fn probe(&self, _: &Path, staged: &Staged) -> StoreResult<()> {
        let file = self.staged_file(&staged.id);
        blocking(move || fs::metadata(file).map(drop)).await
    }

    async fn place(&self, path: &Path, staged: &Staged) -> StoreResult<()> {
        let (from, to) = (self.staged_file(&staged.id), self.file(path));
        blocking(move || {
            fs::metadata(&from)?;
            make_parent(&to)?;
            fs::rename(from, &to)?;
            sync_parent(&to)
        })
        .await
    }

    async fn discard(&self, _: &Path, id: &str) -> StoreResult<()> {
        let file = self.staged_file(id);
        blocking(move || fs::remove_file(file)).await
    }

    /// All steps stage in one folder. Their files' names tell them apart.
    async fn unplaced(&self, _: &Path) -> StoreResult<Vec<Unplaced>> {
        let names = self.staged_names().await?.into_iter();
        Ok(names.map(|id| Unplaced { path: id.clone(), id }).collect())
    }
}

struct StagedFile {
    id: String,
    file: PathBuf,
}

#[async_trait]
impl Staging for StagedFile {
    fn id(&self) -> &str {
        &self.id
    }

    async fn put(&self, part: Part) -> StoreResult<String> {
        let path = self.file.clone();
        blocking(move || {
            let mut file = File::options().write(true).open(path)?;
            file.seek(SeekFrom::Start(part.offset))?;
            part.data.iter().try_for_each(|block| file.write_all(block))?;
            file.sync_data().map(|()| String::new())
        })
        .await
    }
}

/// A link fails if its name is taken, and never shows half a file.
fn link_new(temporary: &FilePath, target: &FilePath, data: &[u8]) -> io::Result<()> {
    make_parent(temporary)?;
    let mut file = File::create(temporary)?;
    file.write_all(data)?;
    file.sync_data()?;
    make_parent(target)?;
    fs::hard_link(temporary, target)?;
    sync_parent(target)
}

fn make_parent(path: &FilePath) -> io::Result<()> {
    let Some(folder) = path.parent().filter(|folder| !folder.is_dir()) else { return Ok(()) };
    make_parent(folder)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        Err(_) if !folder.is_dir() => Err(ErrorKind::NotADirectory.into()),
        _ => sync_parent(folder),
    }
}

fn sync_parent(path: &FilePath) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> StoreResult<T> {
    tokio::task::spawn_blocking(work).await?.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            Error::AlreadyExists { path: String::new(), source: error.into() }
        }
        _ => Error::Generic { store: "folder", source: error.into() },
    })
}
