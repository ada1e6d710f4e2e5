//! Immutable files in a folder or in S3. A file gets its name only once it is whole and on disk.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono::{DateTime, Utc};
use futures_util::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;

use crate::formats::stored::{self, Stored};
use crate::problem::{Code, Problem, Result};
use crate::service::{blocking, random_text};

const EXTENSION: &str = ".herdstep";

#[derive(Clone)]
pub struct Files {
    objects: Arc<dyn ObjectStore>,
    /// Where the store is a folder, files are read and written in place.
    folder: Option<PathBuf>,
    pub scratch: PathBuf,
}

impl From<object_store::Error> for Problem {
    fn from(error: object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { path, .. } => missing(&path),
            error => Self::new(Code::Unavailable, format!("the file store cannot be reached: {error}")),
        }
    }
}

fn missing(name: &str) -> Problem {
    Problem::new(Code::DamagedFile, "a stored file is missing; restore it from a backup, or make it again")
        .in_file(name)
}

impl Files {
    pub fn open(location: &str, data_dir: &Path, scratch: PathBuf) -> Result<Self> {
        if let Some(place) = location.strip_prefix("s3://") {
            // Fails only where a provider is installed already.
            #[allow(
                deprecated,
                reason = "ring lacks post-quantum key exchange, but the other provider needs a long C build"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
            let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
            let objects =
                Arc::new(PrefixStore::new(AmazonS3Builder::from_env().with_bucket_name(bucket).build()?, prefix));
            return Ok(Self { objects, folder: None, scratch });
        }
        let folder = if location.is_empty() { data_dir.join("files") } else { location.into() };
        std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700).create(&folder)?;
        Ok(Self { objects: Arc::new(LocalFileSystem::new_with_prefix(&folder)?), folder: Some(folder), scratch })
    }

    /// A file to be filled and then handed to [`Self::keep`].
    pub fn draft(&self) -> Result<NamedTempFile> {
        Ok(tempfile::Builder::new()
            .prefix("draft-")
            .suffix(EXTENSION)
            .tempfile_in(self.folder.as_ref().unwrap_or(&self.scratch))?)
    }

    /// Blocks while it writes.
    pub fn draft_of(&self, value: &impl Stored) -> Result<NamedTempFile> {
        let draft = self.draft()?;
        stored::write(value, draft.as_file())?;
        Ok(draft)
    }

    pub fn new_name() -> String {
        random_text(16) + EXTENSION
    }

    pub async fn keep(&self, draft: NamedTempFile, name: &str) -> Result<()> {
        if let Some(folder) = self.folder.clone() {
            let path = folder.join(name);
            return blocking(move || {
                draft.as_file().sync_all()?;
                draft.persist(path).map_err(|error| error.error)?;
                Ok(File::open(folder)?.sync_all()?)
            })
            .await;
        }
        let mut source = tokio::io::BufReader::with_capacity(1 << 20, tokio::fs::File::open(draft.path()).await?);
        let mut upload = object_store::buffered::BufWriter::with_capacity(self.objects.clone(), name.into(), 16 << 20)
            .with_max_concurrency(4);
        let sent = async { tokio::io::copy_buf(&mut source, &mut upload).await.and(upload.shutdown().await) };
        sent.await
            .map_err(|error| Problem::new(Code::Unavailable, format!("the file store cannot be reached: {error}")))
    }

    pub async fn fetch(&self, name: &str) -> Result<File> {
        if let Some(folder) = &self.folder {
            return File::open(folder.join(name)).map_err(|error| {
                if error.kind() == std::io::ErrorKind::NotFound { missing(name) } else { error.into() }
            });
        }
        let (mut parts, mut copy) = (
            self.objects.get(&name.into()).await?.into_stream(),
            tokio::fs::File::from_std(tempfile::tempfile_in(&self.scratch)?),
        );
        while let Some(part) = parts.try_next().await? {
            copy.write_all(&part).await?;
        }
        copy.flush().await?;
        Ok(copy.into_std().await)
    }

    pub async fn read<T: Stored>(&self, name: &str) -> Result<T> {
        let file = self.fetch(name).await?;
        blocking(move || stored::read(&file)).await.map_err(|problem| problem.in_file(name))
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        match self.objects.delete(&name.into()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// Our own files that were last written before `time`. Anything else in the store is left alone.
    pub(super) async fn older_than(&self, time: DateTime<Utc>) -> Result<Vec<String>> {
        let objects = self
            .objects
            .list_with_delimiter(None)
            .await?
            .objects
            .into_iter()
            .filter(|object| object.last_modified < time);
        Ok(objects.map(|object| object.location.to_string()).filter(|name| name.ends_with(EXTENSION)).collect())
    }
}
