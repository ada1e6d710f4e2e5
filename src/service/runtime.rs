//! A process's life: the data folder's lock, the database, the first key, the background work, and a clean stop.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::cluster::Cluster;
use super::operations::models::for_prediction;
use super::settings::{LogFormat, Settings};
use super::store::bin::Collected;
use super::store::keys::{Caller, KeyRequest, Role, new_secret};
use super::store::{Files, Store};
use super::{App, Shared, demo, http, jobs};
use crate::problem::{Code, Problem, Result};

pub const KEY_FILE: &str = "admin.key";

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

fn database_url() -> Option<String> {
    std::env::var("DATABASE_URL").ok().filter(|url| !url.is_empty())
}

/// Refuses a data folder that has never been served from, which opening would create.
pub fn check_exists(settings: &Settings) -> Result<()> {
    let exists = database_url().is_some() || settings.data_dir.join("postgres/data").is_dir();
    if exists {
        Ok(())
    } else {
        Err(Problem::new(
            Code::NotFound,
            format!("{} has no database; give --data-dir, or set DATABASE_URL", settings.data_dir.display()),
        ))
    }
}

impl Opened {
    pub async fn new(settings: &Settings, access: Access) -> Result<Self> {
        let (folder, scratch) = (&settings.data_dir, settings.data_dir.join("scratch"));
        let unusable = |error: std::io::Error| {
            Problem::new(Code::Unavailable, format!("the data folder {} cannot be used: {error}", folder.display()))
        };
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&scratch).map_err(unusable)?;
        let lock = File::options().create(true).append(true).open(folder.join("lock")).map_err(unusable)?;
        let lock = (access != Access::Child && lock.try_lock().is_ok()).then_some(lock);
        match (&lock, access) {
            (Some(_), _) => fs::read_dir(&scratch)?.flatten().for_each(|left| _ = fs::remove_file(left.path())),
            (None, Access::Sole) => {
                return Err(Problem::new(
                    Code::Conflict,
                    format!("another Herdstep is using the data folder {}", folder.display()),
                ));
            }
            (None, Access::Shared | Access::Child) => {}
        }
        let files = Files::open(settings, scratch)?;
        let (options, cluster) = match database_url() {
            // The parser's own message may quote the address, password and all.
            Some(url) => (
                url.parse().map_err(|_| {
                    Problem::request("DATABASE_URL", "this is not of the form postgres://USER:PASSWORD@HOST/DATABASE")
                })?,
                None,
            ),
            None => {
                let cluster = if lock.is_some() { Cluster::start(folder).await? } else { Cluster::join(folder)? };
                (cluster.options(), Some(cluster))
            }
        };
        Ok(Self { store: Store::new(options, settings.database_connections, files), cluster, _lock: lock })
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

pub fn start_logging(settings: &Settings) -> Result<()> {
    use tracing_subscriber::prelude::*;
    let level: tracing::Level =
        settings.log_level.parse().map_err(|_| Problem::request("log_level", "this is error, warn, info or debug"))?;
    // Libraries' own debugging lines may show headers and statements, so they stay at warnings.
    let targets = tracing_subscriber::filter::Targets::new()
        .with_target("herdstep", level)
        .with_default(tracing::Level::WARN.min(level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false);
    let lines = if settings.log_format == LogFormat::Json {
        lines.json().flatten_event(true).with_span_list(false).boxed()
    } else {
        lines.boxed()
    };
    tracing_subscriber::registry().with(lines).with(targets).try_init().map_err(Problem::internal)
}

/// Writes to standard output, where a closed pipe is no reason to stop serving.
pub fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// HERDSTEP_ADMIN_KEY is made a key whenever it is new, which is also how a lost key is replaced.
async fn ensure_admin_key(store: &Store, folder: &Path) -> Result<()> {
    let (request, path) =
        (KeyRequest { name: "admin".into(), role: Role::Admin, expires_at: None }, folder.join(KEY_FILE));
    if let Some(secret) = std::env::var("HERDSTEP_ADMIN_KEY").ok().filter(|secret| !secret.trim().is_empty()) {
        return store.add_key(&request, secret.trim(), &Caller::system()).await.map(drop);
    }
    if !store.has_keys().await? {
        let (secret, mut file) =
            (new_secret(), File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?);
        writeln!(file, "{secret}").and_then(|()| file.sync_all())?;
        store.add_key(&request, &secret, &Caller::system()).await?;
        say(&format!("The admin key, shown this once and saved in {}:\n  {secret}", path.display()));
    }
    Ok(())
}

async fn relay_changes(app: Shared) {
    loop {
        if let Err(problem) = app.store.listen(|| app.changes.send_replace(())).await {
            tracing::warn!(%problem, "not listening for changes");
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Loads what each published evaluation's predictions need: at start, and whenever that changes.
async fn keep_warm(app: Shared) {
    let (mut changes, mut warmed) = (app.changes.subscribe(), std::collections::HashSet::new());
    loop {
        for target in app.store.published_targets().await.unwrap_or_default() {
            let has_genotypes = target.evaluation.brief.sizes.is_some_and(|sizes| sizes.genotyped > 0);
            if has_genotypes && warmed.insert((target.evaluation.key, target.reliabilities)) {
                for_prediction(&app, &target).await.map_or_else(
                    |problem| tracing::warn!(%problem, evaluation = target.evaluation.id, "not loaded"),
                    drop,
                );
            }
        }
        let _ = changes.changed().await;
    }
}

async fn collect_files(app: &App) -> Result<Collected> {
    app.store.release_abandoned_files().await?;
    app.store.collect_files(app.settings.orphan_age(), app.settings.time_in_bin()).await
}

async fn tidy(app: Shared) {
    let pause = app.settings.orphan_age().clamp(Duration::from_secs(1), Duration::from_secs(600));
    loop {
        match collect_files(&app).await {
            Ok(Collected { binned: 0, brought_back: 0, deleted: 0 }) => {}
            Ok(Collected { binned, brought_back, deleted }) => {
                tracing::info!(binned, brought_back, deleted, "collected files that nothing refers to")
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

pub async fn run(settings: Settings, duty: Duty) -> Result<()> {
    let serves = matches!(duty, Duty::Serve { .. });
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    if !serves && database_url().is_none() {
        return Err(Problem::request("DATABASE_URL", "a worker shares the service's PostgreSQL, so this must be set"));
    }
    Opened::new(&settings, if serves { Access::Sole } else { Access::Shared })
        .await?
        .run(async |store| {
            store.open_for_service().await?;
            let metrics = LazyLock::force(&http::METRICS);
            let app = App::new(settings, store)?;
            let mut duties = tokio::task::JoinSet::new();
            let mut background = tokio::task::JoinSet::new();
            background.spawn(relay_changes(app.clone()));
            background.spawn(async move {
                loop {
                    tokio::time::sleep(Duration::from_secs(2)).await;
                    metrics.run_upkeep();
                }
            });
            if serves {
                ensure_admin_key(&app.store, &app.settings.data_dir).await?;
                background.spawn(keep_warm(app.clone()));
                background.spawn(tidy(app.clone()));
            }
            if duty != (Duty::Work { listens: false }) {
                let taken = |error| {
                    Problem::new(
                        Code::Unavailable,
                        format!(
                            "cannot listen on {}: {error}; choose another address with --listen",
                            app.settings.listen
                        ),
                    )
                };
                let listener = TcpListener::bind(&app.settings.listen).await.map_err(taken)?;
                let (address, api) = (listener.local_addr()?, http::api(&app, !serves));
                duties.spawn(http::server::serve(
                    app.clone(),
                    listener,
                    if serves { super::console::with_console(&app, api) } else { api },
                ));
                say(&format!("Herdstep is listening on http://{address}"));
                if duty == (Duty::Serve { demo: true }) {
                    background.spawn(demo::show(app.clone(), address));
                }
            }
            duties.spawn({
                let app = app.clone();
                async move {
                    jobs::work(app).await;
                    Ok(())
                }
            });
            let failure = tokio::select! {
                _ = terminate.recv() => None,
                _ = interrupt.recv() => None,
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
        })
        .await
}
