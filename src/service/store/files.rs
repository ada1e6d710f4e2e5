//! Immutable files in a folder or in S3. A file gets its name only once it is whole and on disk.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use tempfile::NamedTempFile;

use super::bucket::Bucket;
use super::shards::Mapped;
use crate::formats::stored::{self, Stored};
use crate::numerics::ranks::Peers;
use crate::problem::{Code, Problem, Result};
use crate::service::digests::random_text;
use crate::service::settings::Settings;
use crate::service::threads::blocking;

const EXTENSION: &str = ".herdstep";
const DRAFT: &str = "draft-";
/// The folder of the store where files wait before they are deleted.
pub(super) const BIN: &str = "bin";

#[derive(Clone)]
enum Backend {
    Folder(PathBuf),
    Bucket(Bucket),
}

#[derive(Clone)]
pub struct Files {
    backend: Backend,
    /// The folder or the bucket, for messages to the operator.
    pub location: String,
    pub scratch: PathBuf,
    /// How this process's drafts are named, so that they can be cleared if it is killed.
    draft_prefix: String,
    pub(super) mapped: Mapped,
    /// The other ranks of a job, among which the shards that it reads are dealt.
    pub peers: Option<Arc<Peers>>,
}

/// Something in a folder of the store.
pub(super) struct Entry {
    pub name: String,
    pub modified: SystemTime,
}

impl Entry {
    /// Whether it is a whole file of Herdstep's. Anything else in the store is left alone.
    pub fn is_stored_file(&self) -> bool {
        self.name.ends_with(EXTENSION) && !self.is_draft()
    }

    pub fn is_draft(&self) -> bool {
        self.name.starts_with(DRAFT) && self.name.ends_with(EXTENSION)
    }
}

pub(super) fn in_bin(name: &str) -> String {
    format!("{BIN}/{name}")
}

fn create_folder(folder: &Path) -> Result<()> {
    Ok(fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?)
}

/// `None` where the file is not there.
fn unless_absent<T>(outcome: std::io::Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Files {
    pub fn open(settings: &Settings, scratch: PathBuf) -> Result<Self> {
        let (backend, location) = if let Some(address) = settings.store.strip_prefix("s3://") {
            let bucket = Bucket::open(address, settings.store_timeout(), scratch.clone())?;
            (Backend::Bucket(bucket), settings.store.clone())
        } else {
            let folder = match settings.store.as_str() {
                "" => settings.data_dir.join("files"),
                given => given.into(),
            };
            create_folder(&folder)?;
            let location = folder.display().to_string();
            (Backend::Folder(folder), location)
        };

        Ok(Self {
            backend,
            location,
            scratch,
            draft_prefix: DRAFT.into(),
            mapped: Mapped::default(),
            peers: None,
        })
    }

    /// The same store, with drafts that are named after their owner.
    pub fn for_owner(&self, owner: &str) -> Self {
        Self {
            draft_prefix: format!("{DRAFT}{owner}-"),
            ..self.clone()
        }
    }

    /// In a folder, a draft lies where it will stay, so that keeping it is a rename.
    fn draft_folder(&self) -> &Path {
        match &self.backend {
            Backend::Folder(folder) => folder,
            Backend::Bucket(_) => &self.scratch,
        }
    }

    /// A file to be filled and then handed to [`Self::keep`].
    pub fn draft(&self) -> Result<NamedTempFile> {
        let mut builder = tempfile::Builder::new();
        Ok(builder
            .prefix(&self.draft_prefix)
            .suffix(EXTENSION)
            .tempfile_in(self.draft_folder())?)
    }

    /// Deletes what the owner of these drafts left half written.
    pub async fn clear_drafts(&self) -> Result<()> {
        let folder = self.draft_folder().to_path_buf();
        let prefix = self.draft_prefix.clone();
        blocking(move || {
            for entry in list_folder(&folder)? {
                if entry.name.starts_with(&prefix) {
                    unless_absent(fs::remove_file(folder.join(entry.name)))?;
                }
            }
            Ok(())
        })
        .await
    }

    pub fn new_name() -> String {
        random_text(16) + EXTENSION
    }

    pub async fn keep(&self, draft: NamedTempFile, name: &str) -> Result<()> {
        let folder = match &self.backend {
            Backend::Bucket(bucket) => return bucket.upload(draft.reopen()?, name).await,
            Backend::Folder(folder) => folder.clone(),
        };
        let path = folder.join(name);
        blocking(move || {
            draft.as_file().sync_all()?;
            draft.persist(path).map_err(|error| error.error)?;
            Ok(File::open(folder)?.sync_all()?)
        })
        .await
    }

    async fn fetch_if_there(&self, path: &str) -> Result<Option<File>> {
        match &self.backend {
            Backend::Folder(folder) => unless_absent(File::open(folder.join(path))),
            Backend::Bucket(bucket) => bucket.download(path).await,
        }
    }

    /// A file that was taken for an orphan while its owner was being committed is found in the bin.
    pub async fn fetch(&self, name: &str) -> Result<File> {
        for path in [name, &in_bin(name)] {
            if let Some(file) = self.fetch_if_there(path).await? {
                return Ok(file);
            }
        }
        let detail = "a stored file is missing; restore it from a backup, or make it again";
        Err(Problem::new(Code::DamagedFile, detail).in_file(name))
    }

    pub async fn read<T: Stored>(&self, name: &str) -> Result<T> {
        let file = self.fetch(name).await?;
        let value: T = blocking(move || stored::read(&file))
            .await
            .map_err(|problem| problem.in_file(name))?;
        if let Some(calls) = value.sharded_calls() {
            self.open_shards(calls).await?;
        }
        Ok(value)
    }

    pub(super) async fn has(&self, path: &str) -> Result<bool> {
        match &self.backend {
            Backend::Folder(folder) => Ok(folder.join(path).try_exists()?),
            Backend::Bucket(bucket) => bucket.has(path).await,
        }
    }

    pub(super) async fn delete(&self, path: &str) -> Result<()> {
        match &self.backend {
            Backend::Folder(folder) => {
                unless_absent(tokio::fs::remove_file(folder.join(path)).await).map(drop)
            }
            Backend::Bucket(bucket) => bucket.delete(path).await,
        }
    }

    /// The file counts as modified now. One that another process has just moved is no error.
    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = match &self.backend {
            Backend::Bucket(bucket) => return bucket.rename(from, to).await,
            Backend::Folder(folder) => (folder.join(from), folder.join(to)),
        };
        blocking(move || {
            let Some(file) = unless_absent(File::open(&from))? else {
                return Ok(());
            };
            file.set_modified(SystemTime::now())?;
            create_folder(to.parent().unwrap_or(&to))?;
            unless_absent(fs::rename(from, to)).map(drop)
        })
        .await
    }

    /// The files directly in one folder of the store; "" is its top.
    pub(super) async fn list(&self, within: &str) -> Result<Vec<Entry>> {
        let folder = match &self.backend {
            Backend::Bucket(bucket) => return bucket.list(within).await,
            Backend::Folder(folder) => folder.join(within),
        };
        blocking(move || list_folder(&folder)).await
    }
}

fn list_folder(folder: &Path) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in unless_absent(fs::read_dir(folder))?.into_iter().flatten() {
        let entry = entry?;
        // Another process may delete a file between the listing and this look at it.
        let Some(metadata) = unless_absent(entry.metadata())? else {
            continue;
        };
        if !metadata.is_dir() {
            entries.push(Entry {
                name: entry.file_name().to_string_lossy().into(),
                modified: metadata.modified()?,
            });
        }
    }
    Ok(entries)
}
