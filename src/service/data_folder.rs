//! Opening a data folder: its lock, its database and its files.

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::cluster::Cluster;
use super::settings::Settings;
use super::store::{Files, Store};
use crate::problem::{Code, Problem, Result};

/// The database and the files, open.
pub struct Opened {
    pub store: Store,
    cluster: Option<Cluster>,
    _lock: Option<File>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// This process owns the data folder.
    Sole,
    /// It may run beside the folder's owner.
    Shared,
    /// It works for a process that has opened the folder already.
    Child,
}

pub(super) fn database_url() -> Option<String> {
    std::env::var("DATABASE_URL")
        .ok()
        .filter(|url| !url.is_empty())
}

/// Refuses a data folder that has never been served from, which opening would create.
pub fn check_exists(settings: &Settings) -> Result<()> {
    let exists = database_url().is_some() || settings.data_dir.join("postgres/data").is_dir();
    if exists {
        Ok(())
    } else {
        Err(Problem::new(
            Code::NotFound,
            format!(
                "{} has no database; give --data-dir, or set DATABASE_URL",
                settings.data_dir.display()
            ),
        ))
    }
}

fn unusable(folder: &Path, error: &std::io::Error) -> Problem {
    let detail = format!(
        "the data folder {} cannot be used: {error}",
        folder.display()
    );
    Problem::new(Code::Unavailable, detail)
}

/// The stored files alone.
pub fn open_files(settings: &Settings) -> Result<Files> {
    let scratch = settings.data_dir.join("scratch");
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&scratch)
        .map_err(|error| unusable(&settings.data_dir, &error))?;
    Files::open(settings, scratch)
}

impl Opened {
    pub async fn new(settings: &Settings, access: Access) -> Result<Self> {
        let folder = &settings.data_dir;
        let files = open_files(settings)?;
        let lock = File::options()
            .create(true)
            .append(true)
            .open(folder.join("lock"))
            .map_err(|error| unusable(folder, &error))?;
        let lock = (access != Access::Child && lock.try_lock().is_ok()).then_some(lock);
        match (&lock, access) {
            (Some(_), _) => {
                for left in fs::read_dir(&files.scratch)?.flatten() {
                    let _ = fs::remove_file(left.path());
                }
            }
            (None, Access::Sole) => {
                let detail = format!(
                    "another Herdstep is using the data folder {}",
                    folder.display()
                );
                return Err(Problem::new(Code::Conflict, detail));
            }
            (None, Access::Shared | Access::Child) => {}
        }

        let (options, cluster) = match database_url() {
            // The parser's own message may quote the address, password and all.
            Some(url) => (
                url.parse().map_err(|_| {
                    Problem::request(
                        "DATABASE_URL",
                        "this is not of the form postgres://USER:PASSWORD@HOST/DATABASE",
                    )
                })?,
                None,
            ),
            None => {
                let cluster = if lock.is_some() {
                    Cluster::start(folder).await?
                } else {
                    Cluster::join(folder)?
                };
                (cluster.options(), Some(cluster))
            }
        };

        Ok(Self {
            store: Store::new(options, settings.database_connections, files),
            cluster,
            _lock: lock,
        })
    }

    /// Runs `work`, and then closes everything, whatever came of it.
    pub async fn run<T>(self, work: impl AsyncFnOnce(Store) -> Result<T>) -> Result<T> {
        let outcome = match self.store.check_connection().await {
            Ok(()) => work(self.store.clone()).await,
            Err(problem) => Err(problem),
        };
        self.store.close().await;
        if let Some(cluster) = self.cluster {
            cluster.stop().await;
        }
        outcome
    }
}
