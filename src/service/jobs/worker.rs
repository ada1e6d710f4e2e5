//! The worker pool: claims jobs as memory allows, keeps their leases, and records how each attempt
//! ended.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::messages::{Stop, Task};
use super::process::{self, Ending};
use super::ranks::Ranks;
use crate::in_memory::ledger::{Ledger, Overrun, Reservation};
use crate::problem::{Code, Result};
use crate::progress::Status;
use crate::service::store::jobs::{Lease, Setback};
use crate::service::{App, Shared};

const RECOVERY_INTERVAL: Duration = Duration::from_millis(250);
/// Looking at the queue this often covers a lost notification, and a retry that has become due.
const QUEUE_INTERVAL: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(150);

/// Works until the process is told to stop and the running jobs have drained.
pub async fn work(app: Shared, ranks: Option<Ranks>) {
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

        if let Some(lease) = claim(&app, ranks.as_ref(), running.len()).await {
            let reservation = app.job_memory.reserve(lease.memory_bytes);
            let means = Means {
                reservation,
                ranks: ranks.clone(),
                drain: app.settings.drain(),
            };
            running.spawn(attend(app.clone(), lease, means));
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

/// Beside so many running jobs. With other ranks, one job has them all and all their memory.
async fn claim(app: &App, ranks: Option<&Ranks>, running: usize) -> Option<Lease> {
    let budget = app.settings.job_memory();
    let (most_jobs, limit, free) = match ranks.map(|ranks| budget * ranks.count() as u64) {
        Some(of_all) => (app.settings.workers.min(1), of_all, of_all),
        None => (app.settings.workers, budget, app.job_memory.free()),
    };
    if running >= most_jobs {
        return None;
    }
    app.store
        .claim(limit, free, app.settings.lease())
        .await
        .ok()?
}

/// What an attempt at a job has.
struct Means {
    reservation: Reservation,
    ranks: Option<Ranks>,
    /// How long it may go on once the process is told to stop.
    drain: Duration,
}

/// A routine's run has a ledger of its own, or its steps could wait for ever for the memory that it
/// holds. It loses nothing by stopping at once.
async fn attend_run(app: Shared, lease: Lease) {
    let budget = app.settings.job_memory();
    let means = Means {
        reservation: Ledger::new(budget).reserve(budget),
        ranks: None,
        drain: Duration::ZERO,
    };
    attend(app.clone(), lease, means).await;
    app.clear_runs().await;
}

async fn attend(app: Shared, lease: Lease, means: Means) {
    let span = tracing::info_span!("job", job = lease.id, attempt = lease.attempt);
    attempt(app, lease, means).instrument(span).await;
}

async fn attempt(app: Shared, lease: Lease, means: Means) {
    tracing::info!("started");
    let started = Instant::now();
    let progress = watch::Sender::new(Status::default());
    let is_lost = watch::Sender::new(false);

    let stop = async {
        let mut lost = is_lost.subscribe();
        tokio::select! {
            _ = lost.wait_for(|lost| *lost) => Stop::Cancel,
            () = time_to_drain_is_over(&app, means.drain) => Stop::Drain,
        }
    };
    let ending = tokio::select! {
        ending = run(&app, &lease, &means, &progress, stop) => ending,
        problem = Ranks::lost(means.ranks.as_ref()) => Ending::Died(problem),
        never = keep_lease(&app, &lease, &progress, &is_lost) => match never {},
    };
    drop(means);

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

async fn run(
    app: &App,
    lease: &Lease,
    means: &Means,
    progress: &watch::Sender<Status>,
    stop: impl Future<Output = Stop>,
) -> Ending {
    let loan = match means.ranks.as_ref().map(Ranks::lend).transpose() {
        Ok(loan) => loan,
        Err(problem) => return Ending::Reported(Err(problem)),
    };
    let task = Task::Run(
        lease.clone(),
        loan.as_ref().map(|loan| loan.address.clone()),
    );
    let ending = process::run(&app.settings, task, &means.reservation, progress, stop).await;
    if let Some(loan) = loan {
        loan.end().await;
    }
    ending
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
