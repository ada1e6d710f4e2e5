//! The worker pool: claims jobs as memory allows, keeps their leases, and runs each on threads of its own.

mod context;
pub mod evaluation;
pub mod follow_ups;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tracing::Instrument;

use self::context::Context;
use super::store::jobs::Lease;
use super::store::resources::Collection;
use super::{App, Shared, blocking};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

/// Works until the process is told to stop and the running jobs have drained.
pub async fn work(app: Shared) {
    let (mut changes, mut running, limit) = (app.changes.subscribe(), JoinSet::new(), app.settings.job_memory());
    let (mut taken, mut recovered) = (0, Instant::now() - Duration::from_secs(1));
    while !*app.stopping.borrow() {
        if recovered.elapsed() >= Duration::from_millis(250) {
            recovered = Instant::now();
            app.store.recover_jobs(app.settings.max_attempts).await.unwrap_or_else(|problem| tracing::warn!(%problem));
        }
        if running.len() < app.settings.workers
            && let Ok(Some(lease)) = app.store.claim(limit, limit - taken, app.settings.lease()).await
        {
            taken += lease.memory_bytes;
            let span = tracing::info_span!("job", job = lease.id, attempt = lease.attempt);
            running.spawn(attend(app.clone(), lease).instrument(span));
            continue;
        }
        tokio::select! {
            Some(ended) = running.join_next() => taken = if running.is_empty() { 0 } else { taken - ended.unwrap_or(0) },
            _ = changes.changed() => {}
            () = tokio::time::sleep(Duration::from_millis(500)) => {}
            () = app.stopped() => {}
        }
    }
    running.join_all().await;
}

/// Runs one job to its end, and returns the memory that it frees.
async fn attend(app: Shared, lease: Lease) -> u64 {
    tracing::info!("started");
    let (progress, started) = (Arc::new(Progress::default()), Instant::now());
    let outcome = tokio::select! {
        outcome = compute(app.clone(), lease.clone(), progress.clone()) => outcome,
        never = keep_lease(&app, &lease, &progress) => match never {},
    };
    // A job that was stopped, or lost the database, goes back to the queue. Its lease guards that too.
    let failure = outcome.as_ref().err().filter(|problem| !matches!(problem.code, Code::Canceled | Code::Unavailable));
    let ending = match &outcome {
        Ok(()) => "succeeded",
        Err(problem) => {
            tracing::warn!(%problem);
            if problem.code == Code::Unavailable {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            app.store
                .give_up(&lease, failure)
                .await
                .unwrap_or_else(|problem| tracing::warn!(%problem, "the lease is left to run out"));
            if failure.is_some() { "failed" } else { "interrupted" }
        }
    };
    tracing::info!(seconds = started.elapsed().as_secs_f64(), "{ending}");
    metrics::histogram!("herdstep_job_seconds", "outcome" => ending).record(started.elapsed());
    lease.memory_bytes
}

/// Renews the lease and passes the progress on. Stops the work when the lease is lost or the time to drain is over.
async fn keep_lease(app: &App, lease: &Lease, progress: &Progress) -> std::convert::Infallible {
    let (mut reported, mut renewed, mut stopping_since) = (None, Instant::now(), None);
    loop {
        tokio::time::sleep(Duration::from_millis(150).min(app.settings.lease() / 4)).await;
        let status = progress.status();
        if reported.as_ref() != Some(&status)
            || renewed.elapsed() > (app.settings.lease() / 4).min(Duration::from_secs(1))
        {
            match app.store.renew(lease, app.settings.lease(), &status).await {
                Ok(true) => (reported, renewed) = (Some(status), Instant::now()),
                Ok(false) => progress.cancel(),
                Err(problem) => tracing::warn!(%problem, "the lease was not renewed"),
            }
        }
        if *app.stopping.borrow() && stopping_since.get_or_insert_with(Instant::now).elapsed() >= app.settings.drain() {
            progress.cancel();
        }
    }
}

async fn compute(app: Shared, lease: Lease, progress: Arc<Progress>) -> Result<()> {
    let (resource, runtime) = (app.store.resource_by_key(lease.resource).await?, tokio::runtime::Handle::current());
    // On Linux this lowers only the calling thread, so that requests and predictions go before jobs.
    let yield_to_requests = |_| _ = cfg!(target_os = "linux").then(|| rustix::process::setpriority_process(None, 19));
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(app.settings.threads)
        .thread_name(|number| format!("job-{number}"))
        .start_handler(yield_to_requests);
    let (pool, span) = (pool.build().map_err(Problem::internal)?, tracing::Span::current());
    let context = Context { app, lease, resource, progress, runtime };
    blocking(move || {
        pool.install(|| {
            let _entered = span.enter();
            match context.resource.collection {
                Collection::Evaluations => evaluation::evaluate(&context),
                Collection::DryRuns => evaluation::dry_run(&context),
                Collection::Reliabilities => follow_ups::reliabilities(&context),
                Collection::Deregressions => follow_ups::deregress(&context),
                Collection::VarianceEstimates => follow_ups::estimate_variances(&context),
                Collection::Validations => follow_ups::validate(&context),
                Collection::Datasets => Err(Problem::internal("a dataset has no job")),
            }
        })
    })
    .await
}
