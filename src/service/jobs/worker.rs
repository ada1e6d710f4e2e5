//! The worker pool: claims jobs as memory allows, keeps their leases, and records how each attempt
//! ended.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::memory::{Ledger, Overrun, Reservation};
use super::messages::{Stop, Task};
use super::process::{self, Ending};
use crate::problem::{Code, Result};
use crate::progress::Status;
use crate::service::store::jobs::{Lease, Setback};
use crate::service::{App, Shared};

const RECOVERY_INTERVAL: Duration = Duration::from_millis(250);
/// Looking at the queue this often covers a lost notification, and a retry that has become due.
const QUEUE_INTERVAL: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(150);

/// Works until the process is told to stop and the running jobs have drained.
pub async fn work(app: Shared) {
    let mut changes = app.changes.subscribe();
    let mut running = JoinSet::new();
    let mut conducted = JoinSet::new();
    let mut recovered: Option<Instant> = None;

    while !*app.stopping.borrow() {
        if recovered.is_none_or(|at| at.elapsed() >= RECOVERY_INTERVAL) {
            recovered = Some(Instant::now());
            if let Err(problem) = app.store.recover_jobs(app.settings.max_attempts).await {
                tracing::warn!(%problem);
            }
        }

        if running.len() < app.settings.workers
            && let Ok(Some(lease)) = app
                .store
                .claim(
                    app.settings.job_memory(),
                    app.job_memory.free(),
                    app.settings.lease(),
                )
                .await
        {
            let reservation = app.job_memory.reserve(lease.memory_bytes);
            running.spawn(attend(
                app.clone(),
                lease,
                reservation,
                app.settings.drain(),
            ));
            continue;
        }
        if conducted.len() < app.settings.workers
            && let Ok(Some(lease)) = app.store.claim_run(app.settings.lease()).await
        {
            conducted.spawn(attend_run(app.clone(), lease));
            continue;
        }

        tokio::select! {
            Some(_) = running.join_next() => {}
            Some(_) = conducted.join_next() => {}
            _ = changes.changed() => {}
            () = tokio::time::sleep(QUEUE_INTERVAL) => {}
            () = app.stopped() => {}
        }
    }

    running.join_all().await;
    conducted.join_all().await;
}

/// A routine's run has a ledger of its own, or its steps could wait for ever for the memory that it
/// holds. It loses nothing by stopping at once.
async fn attend_run(app: Shared, lease: Lease) {
    let budget = app.settings.job_memory();
    let reservation = Ledger::new(budget).reserve(budget);
    attend(app.clone(), lease, reservation, Duration::ZERO).await;
    app.clear_runs().await;
}

async fn attend(app: Shared, lease: Lease, reservation: Reservation, drain: Duration) {
    let span = tracing::info_span!("job", job = lease.id, attempt = lease.attempt);
    attempt(app, lease, reservation, drain)
        .instrument(span)
        .await;
}

/// Runs one attempt at a job, which may go on for `drain` once the process is told to stop.
async fn attempt(app: Shared, lease: Lease, reservation: Reservation, drain: Duration) {
    tracing::info!("started");
    let started = Instant::now();
    let progress = watch::Sender::new(Status::default());
    let is_lost = watch::Sender::new(false);

    let stop = async {
        let mut lost = is_lost.subscribe();
        tokio::select! {
            _ = lost.wait_for(|lost| *lost) => Stop::Cancel,
            () = time_to_drain_is_over(&app, drain) => Stop::Drain,
        }
    };
    let task = Task::Run(lease.clone());
    let ending = tokio::select! {
        ending = process::run(&app.settings, task, &reservation, &progress, stop) => ending,
        never = keep_lease(&app, &lease, &progress, &is_lost) => match never {},
    };
    drop(reservation);

    let outcome = match setback(ending, &app) {
        None => "succeeded",
        Some(setback) => give_up(&app, &lease, setback)
            .await
            .unwrap_or_else(|problem| {
                tracing::warn!(%problem, "the lease is left to run out");
                "interrupted"
            }),
    };
    tracing::info!(seconds = started.elapsed().as_secs_f64(), "{outcome}");
    metrics::histogram!("herdstep_job_seconds", "outcome" => outcome).record(started.elapsed());
}

async fn time_to_drain_is_over(app: &App, drain: Duration) {
    app.stopped().await;
    tokio::time::sleep(drain).await;
}

/// Renews the lease and passes the progress on, and says when the lease is lost.
async fn keep_lease(
    app: &App,
    lease: &Lease,
    progress: &watch::Sender<Status>,
    is_lost: &watch::Sender<bool>,
) -> std::convert::Infallible {
    let renewal_interval = (app.settings.lease() / 4).min(Duration::from_secs(1));
    let mut progress = progress.subscribe();
    let mut renewed = Instant::now();
    loop {
        tokio::time::sleep(PROGRESS_INTERVAL.min(renewal_interval)).await;
        if !progress.has_changed().unwrap_or(false) && renewed.elapsed() < renewal_interval {
            continue;
        }

        let status = progress.borrow_and_update().clone();
        match app.store.renew(lease, app.settings.lease(), &status).await {
            Ok(true) => renewed = Instant::now(),
            Ok(false) => _ = is_lost.send_replace(true),
            Err(problem) => tracing::warn!(%problem, "the lease was not renewed"),
        }
    }
}

/// What follows from an attempt that did not succeed.
fn setback(ending: Ending, app: &App) -> Option<Setback> {
    let budget = app.settings.job_memory();
    Some(match ending {
        Ending::Reported(Ok(_)) => return None,
        Ending::Stopped => Setback::Stopped,
        Ending::Reported(Err(problem)) => match problem.code {
            Code::Canceled => Setback::Stopped,
            Code::Unavailable => Setback::PassingFault(problem),
            // A process that this one had started was killed.
            Code::WorkerLost => Setback::Died(problem),
            _ => Setback::Failed(problem),
        },
        Ending::Overran(overrun @ Overrun::Crowded { used }) => {
            // It was still growing when it was stopped.
            Setback::NeedsMemory((2 * used).min(budget), overrun.problem(budget))
        }
        Ending::Overran(overrun) => Setback::Failed(overrun.problem(budget)),
        Ending::Died(problem) => Setback::Died(problem),
    })
}

/// Records the setback, frees what the attempt wrote in vain, and returns the outcome's name.
async fn give_up(app: &App, lease: &Lease, setback: Setback) -> Result<&'static str> {
    if let Some(problem) = setback.cause() {
        tracing::warn!(%problem);
    }
    let drafts_cleared = app
        .store
        .files
        .for_owner(&lease.owner())
        .clear_drafts()
        .await;
    let has_failed = app.store.give_up(lease, setback, &app.settings).await?;

    if let Err(problem) = drafts_cleared.and(app.store.release_abandoned_files().await) {
        tracing::warn!(%problem, "files were left for collection");
    }
    Ok(if has_failed { "failed" } else { "interrupted" })
}
