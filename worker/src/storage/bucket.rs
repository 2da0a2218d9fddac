//! Storage in a bucket. A staged file is a multipart upload to its final key, not yet completed.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use super::client::Client;
use super::upload::Part;
use super::{Backend, Staged, Staging, StoreResult, Unplaced};

pub(super) struct Bucket {
    client: Client,
    prefix: Path,
    objects: Arc<dyn ObjectStore>,
}

impl Bucket {
    pub(super) fn new(client: Client, prefix: Path) -> Self {
        let objects = Arc::new(PrefixStore::new(client.objects.clone(), prefix.clone()));
        Self { client, prefix, objects }
    }

    fn key(&self, path: &Path) -> Path {
        self.prefix.parts().chain(path.parts()).collect()
    }

    fn multipart(&self, path: &Path, id: String) -> Multipart {
        Multipart { uploads: self.client.uploads.clone(), key: self.key(path), id }
    }
}

struct Multipart {
    uploads: Arc<dyn MultipartStore>,
    key: Path,
    id: String,
}

#[async_trait]
impl Staging for Multipart {
    fn id(&self) -> &str {
        &self.id
    }

    async fn put(&self, part: Part) -> StoreResult<String> {
        Ok(self.uploads.put_part(&self.key, &self.id, part.index, part.data).await?.content_id)
    }
}

#[async_trait]
impl Backend for Bucket {
    fn objects(&self) -> StoreResult<Arc<dyn ObjectStore>> {
        Ok(self.objects.clone())
    }

    async fn create(&self, path: &Path, data: Bytes) -> StoreResult<()> {
        self.objects.put_opts(path, data.into(), PutMode::Create.into()).await.map(drop)
    }

    async fn delete(&self, path: &Path) -> StoreResult<()> {
        self.objects.delete(path).await
    }

    async fn begin(&self, path: &Path) -> StoreResult<Box<dyn Staging>> {
        let id = self.client.uploads.create_multipart(&self.key(path)).await?;
        Ok(Box::new(self.multipart(path, id)))
    }

    /// Adds a part that completion leaves out, which needs no right beyond writing.
    async fn probe(&self, path: &Path, staged: &Staged) -> StoreResult<()> {
        let part = Part { index: staged.parts.len(), offset: 0, data: "-".into(), is_last: true };
        self.multipart(path, staged.id.clone()).put(part).await.map(drop)
    }

    async fn place(&self, path: &Path, staged: &Staged) -> StoreResult<()> {
        let parts = staged.parts.iter().map(|id| PartId { content_id: id.clone() }).collect();
        self.client.uploads.complete_multipart(&self.key(path), &staged.id, parts).await.map(drop)
    }

    async fn discard(&self, path: &Path, id: &str) -> StoreResult<()> {
        self.client.uploads.abort_multipart(&self.key(path), &id.to_owned()).await
    }

    async fn unplaced(&self, folder: &Path) -> StoreResult<Vec<Unplaced>> {
        let Some(lister) = &self.client.unfinished else { return Ok(Vec::new()) };
        let start = format!("{}/", self.key(folder));
        let uploads = lister.list(&start).await?.into_iter();
        let relative = |(key, id): (String, String)| {
            Some(Unplaced { path: format!("{folder}/{}", key.strip_prefix(&start)?), id })
        };
        Ok(uploads.filter_map(relative).collect())
    }
}
