//! Where new shards go: into memory up to a limit, then into scratch files, and to other ranks
//! where there are any.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::blocks::Blocks;
use super::errand::Recipe;
use super::shard::{Home, Shard};
use crate::machine;
use crate::numerics::ranks::{LEADER, Peers};
use crate::problem::{Problem, Result};

struct Room {
    folder: PathBuf,
    memory: u64,
    memory_taken: AtomicU64,
    /// What was free in the folder at the start.
    disk: u64,
}

/// The default keeps everything in this process's memory, and so never fails.
#[derive(Clone)]
pub struct Shelf {
    room: Arc<Room>,
    peers: Option<Arc<Peers>>,
}

impl Default for Shelf {
    fn default() -> Self {
        let room = Room {
            folder: std::env::temp_dir(),
            memory: u64::MAX,
            memory_taken: AtomicU64::new(0),
            disk: 0,
        };
        Self {
            room: Arc::new(room),
            peers: None,
        }
    }
}

/// Some of a shelf's memory, which returns to it when this is dropped.
pub struct Allowance {
    room: Arc<Room>,
    bytes: u64,
}

impl Allowance {
    /// Returns whether there was room.
    pub fn grow(&mut self, bytes: usize) -> bool {
        let bytes = bytes as u64;
        self.bytes += bytes;
        self.room.memory_taken.fetch_add(bytes, Ordering::Relaxed) + bytes <= self.room.memory
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        let taken = &self.room.memory_taken;
        taken.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Shelf {
    pub fn new(folder: &Path, memory: u64) -> Self {
        let room = Room {
            folder: folder.into(),
            memory,
            memory_taken: AtomicU64::new(0),
            disk: machine::free_disk(folder),
        };
        Self {
            room: Arc::new(room),
            peers: None,
        }
    }

    /// For a command that has the machine to itself.
    pub fn for_command() -> Self {
        Self::new(&std::env::temp_dir(), machine::memory() / 4)
    }

    pub fn among(self, peers: Option<Arc<Peers>>) -> Self {
        Self { peers, ..self }
    }

    /// The same without the other ranks.
    pub fn here(&self) -> Self {
        self.clone().among(None)
    }

    pub fn peers(&self) -> Option<&Arc<Peers>> {
        self.peers.as_ref()
    }

    /// The most bytes that it could hold, if each rank has as much room as this one.
    pub fn capacity(&self) -> u64 {
        let ranks = self.peers().map_or(1, |peers| peers.ranks()) as u64;
        let Room { memory, disk, .. } = *self.room;
        memory.saturating_add(disk).saturating_mul(ranks)
    }

    pub fn memory_taken(&self) -> u64 {
        self.room.memory_taken.load(Ordering::Relaxed)
    }

    pub fn allowance(&self) -> Allowance {
        Allowance {
            room: self.room.clone(),
            bytes: 0,
        }
    }

    /// It has no name, so nothing is left of it after a kill.
    pub fn scratch_file(&self) -> Result<File> {
        // A file with a row for each SNP is written to all its shards at once.
        machine::allow_many_open_files();
        let folder = &self.room.folder;
        tempfile::tempfile_in(folder).map_err(|error| {
            let place = format!(", in {}, where genotypes are kept", folder.display());
            Problem::from(error).adding(&place)
        })
    }

    /// The rank that is to hold so many more rows.
    pub fn deal(&self, rows: usize) -> usize {
        self.peers().map_or(LEADER, |peers| peers.deal(rows))
    }

    pub(super) fn hand_to(&self, rank: usize, blocks: Arc<Blocks>) -> Result<Arc<Shard>> {
        let shape = [blocks.rows, blocks.cols];
        let Some(peers) = self.peers().filter(|_| rank != LEADER) else {
            return Ok(Shard::new(shape, Home::Here(blocks)));
        };
        let mut lent = Sent(blocks).order(peers, rank, 1)?.wait()?;
        Ok(Shard::new(shape, Home::Away(lent.remove(0))))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Sent(Arc<Blocks>);

impl Recipe for Sent {
    const NAME: &str = "sent shard";
}

impl Sent {
    pub(super) fn onto(self, shelf: &Shelf) -> Result<Vec<Arc<Shard>>> {
        let blocks = Arc::into_inner(self.0).expect("it has just been decoded");
        Ok(vec![Shard::here(blocks.onto(shelf)?)])
    }
}
