//! A worker under mpirun. Its leader takes one job at a time and lends it the other ranks, which
//! read their shards from the store themselves and never see the database.

use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::mpi::{self, World};
use crate::numerics::ranks::Peers;
use crate::problem::{Problem, Result};
use crate::service::data_folder::open_files;
use crate::service::settings::Settings;
use crate::service::store::shards::StoredShard;
use crate::service::threads::blocking;

/// What a rank other than the leader does, until the worker stops.
pub fn help(world: World, settings: &Settings) -> Result<()> {
    let threads = rayon::ThreadPoolBuilder::new().num_threads(settings.threads);
    threads.build_global().map_err(Problem::internal)?;
    let runtime = Runtime::new()?;
    let files = open_files(settings)?;

    let helper = mpi::helper(files.shelf());
    let open = move |shard: StoredShard| Ok(vec![runtime.block_on(shard.open(&files))?]);
    world.help(helper.following(open))
}

/// Where a job's process finds the ranks.
#[derive(Clone, Serialize, Deserialize)]
pub struct Address {
    socket: PathBuf,
    ranks: usize,
}

impl Address {
    pub fn connect(&self) -> Result<Arc<Peers>> {
        let link = mpi::link_over(UnixStream::connect(&self.socket)?)?;
        Ok(Peers::new(self.ranks, link))
    }
}

#[derive(Clone)]
pub struct Ranks {
    world: Arc<World>,
    loss: watch::Receiver<Option<Problem>>,
}

impl Ranks {
    pub fn new(world: World) -> Self {
        let (losing, loss) = watch::channel(None);
        world.on_loss(move |problem| _ = losing.send_replace(Some(problem)));
        Self {
            world: Arc::new(world),
            loss,
        }
    }

    pub fn count(&self) -> usize {
        self.world.ranks
    }

    /// Waits for ever unless a rank is lost.
    pub async fn lost(ranks: Option<&Self>) -> Problem {
        if let Some(Self { loss, .. }) = ranks
            && let Ok(loss) = loss.clone().wait_for(Option::is_some).await
            && let Some(problem) = &*loss
        {
            return problem.clone();
        }
        std::future::pending().await
    }

    pub fn lend(&self) -> Result<Loan> {
        // Only this user can reach a socket in there.
        let folder = tempfile::Builder::new()
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .tempdir()?;
        let address = Address {
            socket: folder.path().join("ranks"),
            ranks: self.count(),
        };

        let listener = UnixListener::bind(&address.socket)?;
        let link = self.world.link();
        Ok(Loan {
            address,
            relay: tokio::task::spawn_blocking(move || mpi::relay(listener.accept()?.0, link)),
            world: self.world.clone(),
            _folder: folder,
        })
    }

    /// After the last job. Where a rank was lost, there is nobody to take leave of.
    pub fn leave(self) -> Result<()> {
        if let Some(problem) = self.loss.borrow().clone() {
            return Err(problem);
        }
        Arc::into_inner(self.world).map_or(Ok(()), World::leave)
    }
}

/// The ranks, while one job has them.
pub struct Loan {
    pub address: Address,
    relay: JoinHandle<std::io::Result<()>>,
    world: Arc<World>,
    _folder: TempDir,
}

impl Loan {
    /// Once the job's process is gone.
    pub async fn end(self) {
        // It may have died before it came.
        drop(UnixStream::connect(&self.address.socket));
        let _ = self.relay.await;
        let _ = blocking(move || {
            self.world.reset();
            Ok(())
        })
        .await;
    }
}
