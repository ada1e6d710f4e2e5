//! Files that nothing refers to. Those whose owner was deleted go at once. Those that are only
//! found lying there, the orphans, wait in the store's bin first: the database that does not know
//! them may be the one that is wrong.

use std::time::{Duration, SystemTime};

use sqlx::{Postgres, Transaction};

use super::Store;
use super::files::{BIN, Entry, in_bin};
use crate::problem::Result;

/// Held by a backup, so that no file is moved or deleted under it.
pub(super) const FILES_LOCK: i64 = 0x6865_7264_0001;

/// What one round of collecting did.
#[derive(Default)]
pub struct Collected {
    pub binned: usize,
    pub brought_back: usize,
    pub deleted: usize,
}

fn is_older(entry: &Entry, age: Duration) -> bool {
    SystemTime::now()
        .duration_since(entry.modified)
        .is_ok_and(|elapsed| elapsed > age)
}

/// Those of the names that no dataset or result refers to.
async fn unused(lock: &mut Transaction<'_, Postgres>, names: Vec<String>) -> Result<Vec<String>> {
    let sql = "select name from unnest($1::text[]) given (name)
        where not exists (select from files where files.name = given.name)
        and not exists (select from shards join files on files.name = file where shard = given.name)";
    Ok(sqlx::query_scalar(sql)
        .bind(names)
        .fetch_all(&mut **lock)
        .await?)
}

/// Forgets which shards these files had, and returns them.
async fn take_shards(
    lock: &mut Transaction<'_, Postgres>,
    files: &[String],
) -> Result<Vec<String>> {
    let sql = "with gone as (delete from shards where file = any($1) returning shard) select
        distinct shard from gone";
    Ok(sqlx::query_scalar(sql)
        .bind(files)
        .fetch_all(&mut **lock)
        .await?)
}

impl Store {
    /// The right to remove files, until it is dropped. `None` while a backup runs.
    async fn lock_for_removing(&self) -> Result<Option<Transaction<'_, Postgres>>> {
        self.check_still_tied().await?;
        let mut lock = self.pool.begin().await?;
        let sql = "select pg_try_advisory_xact_lock_shared($1)";
        let is_held: bool = sqlx::query_scalar(sql)
            .bind(FILES_LOCK)
            .fetch_one(&mut *lock)
            .await?;
        Ok(is_held.then_some(lock))
    }

    /// Deletes those of the files that nothing refers to any more. What is left here is collected
    /// later.
    pub async fn discard(&self, names: Vec<String>) {
        if names.is_empty() {
            return;
        }
        if let Err(problem) = self.delete_unused(names).await {
            tracing::warn!(%problem, "files were left for collection");
        }
    }

    async fn delete_unused(&self, names: Vec<String>) -> Result<()> {
        let Some(mut lock) = self.lock_for_removing().await? else {
            return Ok(());
        };
        let files = unused(&mut lock, names).await?;
        let shards = take_shards(&mut lock, &files).await?;
        for name in files.into_iter().chain(unused(&mut lock, shards).await?) {
            self.files.delete(&name).await?;
        }
        Ok(lock.commit().await?)
    }

    /// A file younger than `orphan_age` may be about to be committed, and is left where it is.
    pub async fn collect_files(
        &self,
        orphan_age: Duration,
        time_in_bin: Duration,
    ) -> Result<Collected> {
        let mut collected = Collected::default();
        let Some(mut lock) = self.lock_for_removing().await? else {
            return Ok(collected);
        };

        for entry in self
            .files
            .list(BIN)
            .await?
            .into_iter()
            .filter(Entry::is_stored_file)
        {
            if unused(&mut lock, vec![entry.name.clone()])
                .await?
                .is_empty()
            {
                self.files.rename(&in_bin(&entry.name), &entry.name).await?;
                collected.brought_back += 1;
            } else if is_older(&entry, time_in_bin) {
                self.files.delete(&in_bin(&entry.name)).await?;
                take_shards(&mut lock, &[entry.name]).await?;
                collected.deleted += 1;
            }
        }

        let mut old_files = Vec::new();
        for entry in self
            .files
            .list("")
            .await?
            .into_iter()
            .filter(|entry| is_older(entry, orphan_age))
        {
            if entry.is_stored_file() {
                old_files.push(entry.name);
            } else if entry.is_draft() {
                self.files.delete(&entry.name).await?;
            }
        }

        for name in unused(&mut lock, old_files).await? {
            self.files.rename(&name, &in_bin(&name)).await?;
            collected.binned += 1;
        }

        lock.commit().await?;
        Ok(collected)
    }
}
