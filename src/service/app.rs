//! What the handlers and the workers of one process share.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::operations::lanes::Lanes;
use super::settings::Settings;
use super::store::Store;
use super::store::jobs::Job;
use super::threads::blocking;
use crate::in_memory::ledger::Ledger;
use crate::in_memory::resident::Resident;
use crate::problem::{Problem, Result};

pub(super) const HEAVY_AT_ONCE: usize = 4;
const SCANS_AT_ONCE: usize = 2;

/// What handlers and workers share.
pub struct App {
    pub settings: Settings,
    pub store: Store,
    pub(super) resident: Resident,
    /// Ticks when a job or a release changes, in any process.
    pub(super) changes: watch::Sender<()>,
    /// Turns true when the process is told to stop.
    pub(super) stopping: watch::Sender<bool>,
    /// Predictions never queue behind a job.
    pub(super) predictions: Lanes,
    pub(super) job_memory: Ledger,
    /// Reading files and checking requests take memory outside the jobs' budget, so only a few run
    /// at once.
    pub(super) heavy: Arc<Semaphore>,
    /// A pass over an evaluation's animals holds a connection for seconds, so those are few too.
    pub(super) scans: Arc<Semaphore>,
}

pub type Shared = Arc<App>;

impl App {
    pub(super) fn new(settings: Settings, store: Store) -> Result<Shared> {
        Ok(Arc::new(Self {
            resident: Resident::new(settings.resident_memory()),
            changes: watch::Sender::new(()),
            stopping: watch::Sender::new(false),
            predictions: Lanes::new()?,
            job_memory: Ledger::new(settings.job_memory()),
            heavy: Arc::new(Semaphore::new(HEAVY_AT_ONCE)),
            scans: Arc::new(Semaphore::new(SCANS_AT_ONCE)),
            settings,
            store,
        }))
    }

    pub(super) async fn stopped(&self) {
        let _ = self
            .stopping
            .subscribe()
            .wait_for(|stopping| *stopping)
            .await;
    }

    /// The job once it has ended, or as it is at the deadline or when the service stops.
    pub(super) async fn wait_for(&self, job: &str, deadline: Instant) -> Result<Job> {
        let mut changes = self.changes.subscribe();
        loop {
            let found = self.store.job(job).await?;
            if found.state.has_ended() || Instant::now() >= deadline || *self.stopping.borrow() {
                return Ok(found);
            }
            // Looking again every second covers a notification that was lost with its connection.
            let next_look = deadline.min(Instant::now() + Duration::from_secs(1));
            tokio::select! {
                _ = changes.changed() => {}
                () = tokio::time::sleep_until(next_look) => {}
                () = self.stopped() => {}
            }
        }
    }

    /// Runs work that may take seconds and much memory, off the async threads.
    pub(super) async fn heavy<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = self
            .heavy
            .clone()
            .acquire_owned()
            .await
            .map_err(Problem::internal)?;
        blocking(move || (work(), permit).0).await
    }
}
