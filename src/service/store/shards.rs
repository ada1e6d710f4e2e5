//! Files that refer to shards of calls. A shard is stored once, by the first file that has it, and
//! is mapped by the rank that is to hold it.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempPath};

use super::{Files, Store};
use crate::formats::stored::{self, Stored};
use crate::numerics::packed::{Blocks, Home, Packed, Recipe, Shard, Shelf};
use crate::numerics::ranks::LEADER;
use crate::problem::Result;
use crate::service::threads::blocking;

/// Of the calls that an upload or a job makes, so many bytes may stay in memory.
const SHELF_MEMORY: u64 = 128 << 20;

/// The shards that something in this process is using, by their names.
#[derive(Clone, Default)]
pub(super) struct Mapped(Arc<Mutex<HashMap<String, Weak<Blocks>>>>);

impl Mapped {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Weak<Blocks>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredShard {
    name: String,
    shape: [usize; 2],
}

impl Recipe for StoredShard {
    const NAME: &str = "stored shard";
}

impl StoredShard {
    pub async fn open(self, files: &Files) -> Result<Arc<Shard>> {
        Ok(Shard::new(self.shape, Home::Here(files.map(self).await?)))
    }
}

/// A file and its new shards, written but not yet in the store.
pub struct Draft {
    file: NamedTempFile,
    /// With their names. There may be more of them than a process can keep open.
    new_shards: Vec<(TempPath, String)>,
    all_shards: Vec<String>,
}

impl Files {
    /// For calls that are about to be made.
    pub fn shelf(&self) -> Shelf {
        Shelf::new(&self.scratch, SHELF_MEMORY).among(self.peers.clone())
    }

    /// Blocks while it writes.
    pub fn draft_of(&self, value: &impl Stored) -> Result<Draft> {
        let mut draft = Draft {
            file: self.draft()?,
            new_shards: Vec::new(),
            all_shards: Vec::new(),
        };
        for shard in value.sharded_calls().into_iter().flat_map(Packed::shards) {
            let is_new = shard.name.get().is_none();
            let name = shard.name.get_or_init(Self::new_name);
            if is_new {
                let file = self.draft()?;
                stored::shard::write(shard, file.as_file())?;
                draft.new_shards.push((file.into_temp_path(), name.clone()));
            }
            draft.all_shards.push(name.clone());
        }
        stored::write(value, draft.file.as_file())?;
        Ok(draft)
    }

    async fn map(&self, StoredShard { name, shape }: StoredShard) -> Result<Arc<Blocks>> {
        if let Some(blocks) = self.mapped.all().get(&name).and_then(Weak::upgrade) {
            return Ok(blocks);
        }

        let file = self.fetch(&name).await?;
        let shelf = self.shelf();
        let blocks = blocking(move || stored::shard::map(&file, shape, &shelf)).await;
        let blocks = Arc::new(blocks.map_err(|problem| problem.in_file(&name))?);

        let mut all = self.mapped.all();
        all.retain(|_, blocks| blocks.strong_count() > 0);
        all.insert(name, Arc::downgrade(&blocks));
        Ok(blocks)
    }

    /// Gives a home to each shard that has only a name.
    pub(super) async fn open_shards(&self, calls: &Packed) -> Result<()> {
        let mut own = Vec::new();
        let mut orders = Vec::new();
        for shard in calls.shards().filter(|shard| shard.home.get().is_none()) {
            let stored = StoredShard {
                name: shard.name.get().cloned().unwrap_or_default(),
                shape: [shard.rows, shard.cols],
            };
            match self
                .peers
                .as_ref()
                .map(|peers| (peers, peers.deal(shard.rows)))
            {
                None | Some((_, LEADER)) => own.push((shard, stored)),
                Some((peers, rank)) => orders.push((shard, stored.order(peers, rank, 1)?)),
            }
        }

        for (shard, stored) in own {
            let blocks = self.map(stored).await?;
            shard.home.get_or_init(|| Home::Here(blocks));
        }
        for (shard, order) in orders {
            let mut lent = blocking(move || order.wait()).await?;
            shard.home.get_or_init(|| Home::Away(lent.remove(0)));
        }
        Ok(())
    }
}

impl Store {
    /// Returns the file's name. Until a dataset or a result refers to that, it is an orphan.
    pub async fn keep(&self, draft: Draft) -> Result<String> {
        let name = Files::new_name();
        let kept = self.keep_as(draft, &name).await;
        if kept.is_err() {
            self.discard(vec![name.clone()]).await;
        }
        kept.map(|()| name)
    }

    async fn keep_as(&self, draft: Draft, name: &str) -> Result<()> {
        if !draft.all_shards.is_empty() {
            sqlx::query("insert into shards select distinct $1, unnest($2::text[])")
                .bind(name)
                .bind(&draft.all_shards)
                .execute(&self.pool)
                .await?;
        }
        for (path, shard) in draft.new_shards {
            let file = NamedTempFile::from_parts(File::open(&path)?, path);
            self.files.keep(file, &shard).await?;
        }
        self.files.keep(draft.file, name).await
    }
}
