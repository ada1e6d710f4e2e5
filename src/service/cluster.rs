//! A private PostgreSQL cluster in the data folder, run from the installed binaries: a Unix socket
//! only, fsync on, restarted if it dies, and stopped on exit.
//!
//! PostgreSQL refuses to run as root, and the user that it runs as instead may be unable to enter
//! the folders above the cluster. A socket's path is also limited to 107 bytes. Both are avoided by
//! holding the folder open and naming it /proc/self/fd/N, which the server inherits.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;

use super::digests::random_text;
use crate::problem::{Code, Problem, Result};

const USER: &str = "herdstep";

struct Folder {
    path: PathBuf,
    /// Not closed on exec.
    handle: OwnedFd,
    /// The user and group that the server runs as, where this process is root.
    owner: Option<(u32, u32)>,
}

pub struct Cluster {
    folder: Arc<Folder>,
    /// `None` where the server is another process's.
    supervisor: Option<(oneshot::Sender<()>, tokio::task::JoinHandle<()>)>,
}

fn failure(detail: impl Into<String>) -> Problem {
    Problem::new(Code::Unavailable, detail)
}

/// The folder of PostgreSQL's programs: of the given major version, or else the newest.
fn programs(version: Option<&str>) -> Result<PathBuf> {
    let entries = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let mut installed: Vec<(u32, PathBuf)> = entries
        .filter_map(|entry| {
            Some((
                entry.file_name().to_str()?.parse().ok()?,
                entry.path().join("bin"),
            ))
        })
        .collect();

    installed.sort();
    let fitting = installed
        .into_iter()
        .rev()
        .filter(|(installed, _)| {
            version.map_or(*installed >= 15, |wanted| wanted == installed.to_string())
        })
        .map(|(_, folder)| folder);

    let path = std::env::var_os("PATH").unwrap_or_default();
    fitting
        .chain(std::env::split_paths(&path))
        .find(|folder| folder.join("initdb").is_file() && folder.join("postgres").is_file())
        .ok_or_else(|| {
            failure(format!(
                "PostgreSQL {} is not installed: install it (apt-get install postgresql), or set \
                 DATABASE_URL",
                version.unwrap_or("15 or later")
            ))
        })
}

fn unprivileged_user() -> (u32, u32) {
    let users = fs::read_to_string("/etc/passwd").unwrap_or_default();
    let mut numbers = users
        .lines()
        .filter_map(|line| line.strip_prefix("postgres:"))
        .flat_map(|line| line.split(':').skip(1))
        .map_while(|field| field.parse().ok());
    numbers.next().zip(numbers.next()).unwrap_or((65534, 65534))
}

impl Folder {
    fn open(path: PathBuf) -> Result<Self> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&path)?;

        let metadata = fs::metadata(&path)?;
        let mut owner = None;
        if rustix::process::geteuid().is_root() {
            let (user, group) = *owner.insert(if metadata.uid() == 0 {
                unprivileged_user()
            } else {
                (metadata.uid(), metadata.gid())
            });
            chown(&path, Some(user), Some(group))?;
        }

        let handle = rustix::io::dup(File::open(&path)?).map_err(std::io::Error::from)?;
        Ok(Self {
            path: path.canonicalize()?,
            handle,
            owner,
        })
    }

    fn reachable(&self) -> PathBuf {
        Some(PathBuf::from(format!(
            "/proc/self/fd/{}",
            self.handle.as_raw_fd()
        )))
        .filter(|path| path.is_dir())
        .unwrap_or_else(|| self.path.clone())
    }

    fn options(&self) -> PgConnectOptions {
        PgConnectOptions::new_without_pgpass()
            .socket(self.reachable())
            .port(5432)
            .username(USER)
            .database("postgres")
            .ssl_mode(sqlx::postgres::PgSslMode::Disable)
    }

    fn command(&self, program: &str) -> Result<Command> {
        let version = fs::read_to_string(self.path.join("data/PG_VERSION")).ok();
        let mut command = Command::new(programs(version.as_deref().map(str::trim))?.join(program));
        // Its own process group keeps Ctrl-C from stopping the database before the jobs have
        // drained.
        command
            .env_clear()
            .env("LC_ALL", "C")
            .current_dir("/")
            .stdin(Stdio::null())
            .process_group(0);
        if let Some((user, group)) = self.owner {
            command.uid(user).gid(group);
        }
        Ok(command)
    }

    async fn run(&self, program: &str, data: &str, arguments: &[&str]) -> Result<()> {
        let output = self
            .command(program)?
            .arg("-D")
            .arg(self.reachable().join(data))
            .args(arguments)
            .output()
            .await?;
        if output.status.success() {
            Ok(())
        } else {
            Err(failure(format!(
                "{program} failed: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            )))
        }
    }

    /// The cluster gets its name only once it is whole, so a crash here leaves nothing half made.
    async fn initialise(&self) -> Result<()> {
        if self.path.join("data").exists() {
            return Ok(());
        }
        let name = format!("new-{}", random_text(4));
        self.run(
            "initdb",
            &name,
            &[
                "--username",
                USER,
                "--auth=trust",
                "--encoding=UTF8",
                "--locale=C",
                "--data-checksums",
            ],
        )
        .await?;
        fs::rename(self.path.join(name), self.path.join("data"))?;
        Ok(File::open(&self.path)?.sync_all()?)
    }

    fn is_listening(&self) -> bool {
        std::os::unix::net::UnixStream::connect(self.reachable().join(".s.PGSQL.5432")).is_ok()
    }

    fn spawn(&self) -> Result<Child> {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path.join("postgres.log"))?;
        let settings = [
            "listen_addresses=",
            "shared_buffers=256MB",
            "max_wal_size=2GB",
            "wal_level=minimal",
            "max_wal_senders=0",
            "jit=off",
            "work_mem=32MB",
            "log_min_error_statement=panic",
        ];

        let mut command = self.command("postgres")?;
        command
            .arg("-D")
            .arg(self.reachable().join("data"))
            .arg("-k")
            .arg(self.reachable())
            .args(settings.iter().flat_map(|setting| ["-c", setting]));
        Ok(command.stdout(log.try_clone()?).stderr(log).spawn()?)
    }

    /// After a crash the old server's processes may linger for a moment, and the new one refuses to
    /// start until they go.
    async fn launch(&self) -> Result<Child> {
        for _ in 0..40 {
            let mut child = self.spawn()?;
            while child.try_wait()?.is_none() {
                if let Ok(connection) = self.options().connect().await {
                    connection.close().await?;
                    return Ok(child);
                }
                tokio::time::sleep(Duration::from_millis(25)).await;
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }

        let log = fs::read_to_string(self.path.join("postgres.log")).unwrap_or_default();
        let reason = log
            .lines()
            .rfind(|line| line.contains("FATAL") || line.contains("PANIC"))
            .unwrap_or_default();
        Err(failure(format!(
            "PostgreSQL does not start: {reason} (see {})",
            self.path.join("postgres.log").display()
        )))
    }
}

impl Cluster {
    /// The caller holds the data folder's lock, so a server that answers was left by a killed
    /// service, and is replaced.
    pub async fn start(data_dir: &Path) -> Result<Self> {
        let folder = Arc::new(Folder::open(data_dir.join("postgres"))?);
        folder.initialise().await?;
        if folder.is_listening() {
            // If it is already on its way out this fails, and launching waits for it.
            let _ = folder
                .run("pg_ctl", "data", &["stop", "--mode=fast", "--wait"])
                .await;
        }

        let child = folder.launch().await?;
        let (stop, stopped) = oneshot::channel();
        Ok(Self {
            supervisor: Some((
                stop,
                tokio::spawn(supervise(folder.clone(), child, stopped)),
            )),
            folder,
        })
    }

    /// The cluster of a service that is running on this data folder.
    pub fn join(data_dir: &Path) -> Result<Self> {
        Ok(Self {
            folder: Arc::new(Folder::open(data_dir.join("postgres"))?),
            supervisor: None,
        })
    }

    pub fn options(&self) -> PgConnectOptions {
        self.folder.options()
    }

    pub async fn stop(self) {
        if let Some((stop, supervisor)) = self.supervisor {
            drop(stop);
            let _ = supervisor.await;
        }
    }
}

async fn supervise(folder: Arc<Folder>, mut child: Child, mut stopped: oneshot::Receiver<()>) {
    loop {
        tokio::select! {
            _ = &mut stopped => break,
            status = child.wait() => {
                    tracing::error!(?status, "PostgreSQL ended; starting it again");
                }
        }
        match folder.launch().await {
            Ok(restarted) => child = restarted,
            Err(problem) => tracing::error!(%problem),
        }
    }

    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
        // SIGINT is PostgreSQL's fast shutdown.
        let _ = kill_process(pid, Signal::INT);
        let _ = child.wait().await;
    }
}
