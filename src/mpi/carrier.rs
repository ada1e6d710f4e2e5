//! Finding out about mpirun, and starting the program that speaks MPI.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command};

use crate::problem::{Code, Problem, Result};

const PROGRAM: &str = "herdstep-mpi";

/// How many ranks mpirun, or Slurm's srun with PMIx, has started.
pub fn ranks() -> usize {
    let number = |name: &str| std::env::var(name).ok()?.parse().ok();
    let by_slurm = || number("PMIX_RANK").and(number("SLURM_STEP_NUM_TASKS"));
    number("OMPI_COMM_WORLD_SIZE")
        .or_else(by_slurm)
        .unwrap_or(1)
}

/// Beside this program, or else on the PATH.
fn program() -> PathBuf {
    let beside = std::env::current_exe().map(|own| own.with_file_name(PROGRAM));
    beside
        .ok()
        .filter(|path| path.exists())
        .unwrap_or(PROGRAM.into())
}

pub struct Carrier {
    pub rank: usize,
    pub socket: UnixStream,
    process: Child,
}

impl Carrier {
    pub fn start() -> Result<Self> {
        let unusable = |error: io::Error| {
            let detail = format!(
                "{} ranks were started, but {PROGRAM} could not be ({error}). It is built by `make \
                 mpi`, and must lie beside herdstep on every machine",
                ranks()
            );
            Problem::new(Code::Unavailable, detail)
        };

        let (mut socket, other_end) = UnixStream::pair()?;
        let process = Command::new(program())
            .stdin(OwnedFd::from(other_end))
            .spawn()
            .map_err(unusable)?;
        let mut rank = [0; 4];
        socket.read_exact(&mut rank).map_err(unusable)?;
        Ok(Self {
            rank: u32::from_le_bytes(rank) as usize,
            socket,
            process,
        })
    }

    /// Nothing else may be writing to the socket. Returns once all ranks have got so far.
    pub fn stop(&mut self) -> io::Result<()> {
        let to_nobody = [u32::MAX, 0].map(u32::to_le_bytes);
        self.socket.write_all(to_nobody.as_flattened())?;
        self.process.wait().map(drop)
    }
}
