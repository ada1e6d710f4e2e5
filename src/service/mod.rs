//! The service: HTTP in front, PostgreSQL and stored files behind, and workers between.

mod cluster;
mod console;
mod demo;
pub mod http;
pub mod jobs;
mod operations;
mod resident;
pub mod runtime;
pub mod settings;
pub mod store;

use std::sync::Arc;

use tokio::sync::{Semaphore, watch};

use self::jobs::memory::Ledger;
use self::operations::predict::Lanes;
use self::resident::Resident;
use self::settings::Settings;
use self::store::Store;
use self::store::jobs::Job;
use crate::problem::{Problem, Result};
use std::time::Duration;
use tokio::time::Instant;

const HEAVY_AT_ONCE: usize = 4;

/// What handlers and workers share.
pub struct App {
    pub settings: Settings,
    pub store: Store,
    resident: Resident,
    /// Ticks when a job or a release changes, in any process.
    changes: watch::Sender<()>,
    /// Turns true when the process is told to stop.
    stopping: watch::Sender<bool>,
    /// Predictions never queue behind a job.
    predictions: Lanes,
    job_memory: Ledger,
    /// Reading files and checking requests take memory outside the jobs' budget, so only a few run at once.
    heavy: Arc<Semaphore>,
}

pub type Shared = Arc<App>;

impl App {
    fn new(settings: Settings, store: Store) -> Result<Shared> {
        Ok(Arc::new(Self {
            resident: Resident::new(settings.resident_memory()),
            changes: watch::Sender::new(()),
            stopping: watch::Sender::new(false),
            predictions: Lanes::new()?,
            job_memory: Ledger::new(settings.job_memory()),
            heavy: Arc::new(Semaphore::new(HEAVY_AT_ONCE)),
            settings,
            store,
        }))
    }

    async fn stopped(&self) {
        let _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }

    /// The job once it has ended, or as it is at the deadline or when the service stops.
    async fn wait_for(&self, job: &str, deadline: Instant) -> Result<Job> {
        let mut changes = self.changes.subscribe();
        loop {
            let found = self.store.job(job).await?;
            if found.state.has_ended() || Instant::now() >= deadline || *self.stopping.borrow() {
                return Ok(found);
            }
            // Looking again every second covers a notification that was lost with its connection.
            tokio::select! {
                _ = changes.changed() => {}
                () = tokio::time::sleep_until(deadline.min(Instant::now() + Duration::from_secs(1))) => {}
                () = self.stopped() => {}
            }
        }
    }

    /// Runs work that may take seconds and much memory, off the async threads.
    async fn heavy<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let permit = self.heavy.clone().acquire_owned().await.map_err(Problem::internal)?;
        blocking(move || (work(), permit).0).await
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await.map_err(Problem::internal)?
}

/// So many random bytes, in hexadecimal.
fn random_text(bytes: usize) -> String {
    hex::encode((0..bytes).map(|_| rand::random()).collect::<Vec<u8>>())
}

/// Equal for equal values.
fn fingerprint(value: &serde_json::Value) -> String {
    hex::encode(<sha2::Sha256 as sha2::Digest>::digest(value.to_string()))
}
