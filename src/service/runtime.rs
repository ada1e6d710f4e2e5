//! A process's life: listening, the background work, and a clean stop.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use super::data_folder::{Access, Opened, database_url};
use super::first_key::ensure_admin_key;
use super::jobs::ranks::Ranks;
use super::operations::models::for_prediction;
use super::settings::Settings;
use super::store::Store;
use super::store::bin::Collected;
use super::store::releases::Target;
use super::{App, Shared, console, demo, http, jobs};
use crate::problem::{Code, Problem, Result};
use crate::terminal::say;

async fn relay_changes(app: Shared) {
    loop {
        if let Err(problem) = app.store.listen(|| app.changes.send_replace(())).await {
            tracing::warn!(%problem, "not listening for changes");
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Look-ups come first: they are the quickest to load, and the most asked for.
async fn warm_up(app: &Shared, target: &Target) -> Result<()> {
    app.warm_up(target).await?;
    let sizes = target.evaluation.metadata.sizes;
    if sizes.is_some_and(|sizes| sizes.genotyped > 0) {
        for_prediction(app, target).await?;
    }
    Ok(())
}

/// Loads what each published evaluation's readers need: at start, and whenever that changes.
async fn keep_warm(app: Shared) {
    let mut changes = app.changes.subscribe();
    let mut warmed = std::collections::HashSet::new();
    loop {
        for target in app.store.published_targets().await.unwrap_or_default() {
            let cohort = serde_json::json!(target.presentation.cohort).to_string();
            let is_new = warmed.insert((target.evaluation.key, target.reliabilities, cohort));
            if is_new && let Err(problem) = warm_up(&app, &target).await {
                tracing::warn!(%problem, evaluation = target.evaluation.id, "not loaded");
            }
        }
        let _ = changes.changed().await;
    }
}

async fn collect_files(app: &App) -> Result<Collected> {
    app.store.release_abandoned_files().await?;
    app.store
        .collect_files(app.settings.orphan_age(), app.settings.time_in_bin())
        .await
}

async fn tidy(app: Shared) {
    let pause = app
        .settings
        .orphan_age()
        .clamp(Duration::from_secs(1), Duration::from_secs(600));
    loop {
        app.clear_runs().await;
        match collect_files(&app).await {
            Ok(Collected {
                binned: 0,
                brought_back: 0,
                deleted: 0,
            }) => {}
            Ok(Collected {
                binned,
                brought_back,
                deleted,
            }) => {
                tracing::info!(
                    binned,
                    brought_back,
                    deleted,
                    "collected files that nothing refers to"
                )
            }
            Err(problem) => tracing::warn!(%problem, "files were not collected"),
        }

        tokio::time::sleep(pause).await;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    Serve {
        demo: bool,
    },
    /// With `listens`, health and metrics are served.
    Work {
        listens: bool,
    },
}

impl Duty {
    fn serves(self) -> bool {
        matches!(self, Self::Serve { .. })
    }
}

fn start_background_work(app: &Shared, duty: Duty) -> JoinSet<()> {
    let mut background = JoinSet::new();
    background.spawn(relay_changes(app.clone()));
    background.spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            http::METRICS.run_upkeep();
        }
    });
    if duty.serves() {
        background.spawn(keep_warm(app.clone()));
        background.spawn(tidy(app.clone()));
    }
    background
}

/// Returns the address that it listens on.
async fn start_listening(
    app: &Shared,
    duty: Duty,
    duties: &mut JoinSet<Result<()>>,
) -> Result<SocketAddr> {
    let wanted = &app.settings.listen;
    let listener = TcpListener::bind(wanted).await.map_err(|error| {
        let detail =
            format!("cannot listen on {wanted}: {error}; choose another address with --listen");
        Problem::new(Code::Unavailable, detail)
    })?;
    let address = listener.local_addr()?;

    let mut routes = http::api(app, !duty.serves());
    if duty.serves() {
        routes = console::with_console(app, routes);
    }
    duties.spawn(http::server::serve(app.clone(), listener, routes));
    say(&format!("Herdstep is listening on http://{address}"));
    Ok(address)
}

pub async fn run(settings: Settings, duty: Duty, ranks: Option<Ranks>) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    if !duty.serves() && database_url().is_none() {
        let detail = "a worker shares the service's PostgreSQL, so this must be set";
        return Err(Problem::request("DATABASE_URL", detail));
    }
    let access = if duty.serves() {
        Access::Sole
    } else {
        Access::Shared
    };
    let opened = Opened::new(&settings, access).await?;

    let work = async |store: Store| {
        store.open_for_service().await?;
        // Before anything sets a metric.
        LazyLock::force(&http::METRICS);
        let app = App::new(settings, store)?;
        if duty.serves() {
            ensure_admin_key(&app.store, &app.settings.data_dir).await?;
        }
        let mut background = start_background_work(&app, duty);
        let mut duties = JoinSet::new();
        if duty != (Duty::Work { listens: false }) {
            let address = start_listening(&app, duty, &mut duties).await?;
            if duty == (Duty::Serve { demo: true }) {
                background.spawn(demo::show(app.clone(), address));
            }
        }
        duties.spawn(jobs::work(app.clone(), ranks.clone()).map(Ok));

        let failure = tokio::select! {
            _ = terminate.recv() => None,
            _ = interrupt.recv() => None,
            _ = Ranks::lost(ranks.as_ref()) => None,
            ended = duties.join_next() => ended,
        };
        tracing::info!("stopping");
        app.stopping.send_replace(true);
        // A second Ctrl-C does not wait; the leases run out, and the jobs are taken up again.
        tokio::select! {
            _ = duties.join_all() => {}
            _ = interrupt.recv() => {}
        }
        failure.map_or(Ok(()), |ended| ended.map_err(Problem::internal)?)
    };
    opened.run(work).await
}
