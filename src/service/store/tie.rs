//! A file store belongs to one database, whose name a mark in the store carries. To any other
//! database every file would look like an orphan, and with any other store every result would lack
//! its files.
//!
//! A store without a mark, as 0.1.0 left them, is recognised by its files: their names are random,
//! so one that the database knows shows that the two belong together.

use std::collections::HashSet;
use std::io::Write;

use super::Store;
use super::files::BIN;
use super::queries::{bound, run};
use crate::problem::{Code, Problem, Result};

/// Held while a process starts, so that replicas that start together look and mark in turn.
const TIE_LOCK: i64 = 0x6865_7264_0002;

const MARK_START: &str = "database-";
const MARK_END: &str = ".mark";
const MARK_TEXT: &str = "Herdstep store mark, format version 1.
This file's name ties the store to its database. Copy it along when you move the store.
";

/// What a store holds, the bin included.
struct Contents {
    marks: Vec<String>,
    files: HashSet<String>,
}

/// What a database says of its store. One that has not been migrated yet has no mark.
#[derive(Default)]
struct Expected {
    mark: Option<String>,
    has_store: bool,
    files: HashSet<String>,
}

/// How well a store and its database agree.
pub struct Tied {
    pub unknown_files: usize,
    pub missing_files: usize,
}

impl Contents {
    fn has_other_mark(&self, expected: &Expected) -> bool {
        self.marks
            .iter()
            .any(|mark| Some(mark) != expected.mark.as_ref())
    }

    /// Why the store is not this database's.
    fn mismatch(&self, expected: &Expected) -> Option<String> {
        if self.has_other_mark(expected) {
            Some("it is marked as another database's".into())
        } else if !self.marks.is_empty() || !self.files.is_disjoint(&expected.files) {
            None
        } else if !self.files.is_empty() {
            Some(format!(
                "this database knows none of its {} files",
                self.files.len()
            ))
        } else if !expected.files.is_empty() {
            Some(format!(
                "it has none of the database's {} files",
                expected.files.len()
            ))
        } else {
            expected
                .has_store
                .then(|| "the database is tied to another store".into())
        }
    }
}

impl Store {
    async fn contents(&self) -> Result<Contents> {
        let mut contents = Contents {
            marks: Vec::new(),
            files: HashSet::new(),
        };
        for entry in self
            .files
            .list("")
            .await?
            .into_iter()
            .chain(self.files.list(BIN).await?)
        {
            if entry.is_stored_file() {
                contents.files.insert(entry.name);
            } else if entry.name.starts_with(MARK_START) && entry.name.ends_with(MARK_END) {
                contents.marks.push(entry.name);
            }
        }

        Ok(contents)
    }

    async fn own_mark(&self) -> Result<String> {
        let id: String = sqlx::query_scalar("select id from installation")
            .fetch_one(&self.pool)
            .await?;
        Ok(format!("{MARK_START}{id}{MARK_END}"))
    }

    async fn expected(&self) -> Result<Expected> {
        let mut expected = Expected::default();
        if self.has_table("installation").await? {
            expected.mark = Some(self.own_mark().await?);
            expected.has_store = sqlx::query_scalar("select has_store from installation")
                .fetch_one(&self.pool)
                .await?;
        }
        if self.has_table("files").await? {
            let names: Vec<String> = sqlx::query_scalar("select name from files")
                .fetch_all(&self.pool)
                .await?;
            expected.files.extend(names);
        }
        Ok(expected)
    }

    fn refusal(&self, why: &str) -> Problem {
        let detail = format!(
            "the store {} does not belong to this database: {why}. Nothing was changed. Check \
             DATABASE_URL and the setting store, which every replica and worker must share. If \
             the database was lost, restore a backup; if the two are meant to go together, run: \
             herdstep adopt-store",
            self.files.location
        );
        Problem::new(Code::Conflict, detail)
    }

    async fn write_mark(&self, mark: &str) -> Result<()> {
        let mut draft = self.files.draft()?;
        draft.write_all(MARK_TEXT.as_bytes())?;
        self.files.keep(draft, mark).await
    }

    /// Makes the database ready to serve: refuses the wrong store before anything is changed,
    /// migrates, and marks a store that has no mark yet.
    pub async fn open_for_service(&self) -> Result<()> {
        self.check_encoding().await?;
        let mut lock = self.pool.begin().await?;
        run(
            &mut *lock,
            "select pg_advisory_xact_lock($1)",
            bound![TIE_LOCK],
        )
        .await?;

        let contents = self.contents().await?;
        if let Some(why) = contents.mismatch(&self.expected().await?) {
            return Err(self.refusal(&why));
        }
        self.migrate(usize::MAX).await?;

        if contents.marks.is_empty() {
            let mark = self.own_mark().await?;
            self.write_mark(&mark).await?;
            // The lock is this database's own, so it does not keep another database from marking
            // too.
            if self
                .contents()
                .await?
                .has_other_mark(&self.expected().await?)
            {
                self.files.delete(&mark).await?;
                return Err(self.refusal("another database has just marked it"));
            }
        }

        run(
            &mut *lock,
            "update installation set has_store = true",
            bound![],
        )
        .await?;
        Ok(lock.commit().await?)
    }

    /// A restore or `adopt-store` may have given the store to another database since this process
    /// started.
    pub(super) async fn check_still_tied(&self) -> Result<()> {
        if self.files.has(&self.own_mark().await?).await? {
            return Ok(());
        }
        Err(self.refusal("this database's mark is gone"))
    }

    /// A backup is restored into an empty store, or into the one that its files came from.
    pub(super) async fn check_restorable(&self, backed_up: &[String]) -> Result<()> {
        let contents = self.contents().await?;
        let is_unused =
            contents.files.is_empty() && !contents.has_other_mark(&self.expected().await?);
        if is_unused || backed_up.iter().any(|name| contents.files.contains(name)) {
            return Ok(());
        }
        let detail = format!(
            "the store {} belongs to another database than this backup's: restore into an empty \
             store",
            self.files.location
        );
        Err(Problem::new(Code::Conflict, detail))
    }

    /// Makes the store this database's, whosever it was.
    pub async fn adopt_store(&self) -> Result<Tied> {
        self.migrate(usize::MAX).await?;
        let mark = self.own_mark().await?;
        self.write_mark(&mark).await?;

        let contents = self.contents().await?;
        for other in contents.marks.iter().filter(|other| **other != mark) {
            self.files.delete(other).await?;
        }
        run(
            &self.pool,
            "update installation set has_store = true",
            bound![],
        )
        .await?;

        let expected = self.expected().await?;
        Ok(Tied {
            unknown_files: contents.files.difference(&expected.files).count(),
            missing_files: expected.files.difference(&contents.files).count(),
        })
    }
}
