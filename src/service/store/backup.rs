//! A backup is a folder: every table as PostgreSQL's text COPY from one snapshot, every stored
//! file, and a manifest with their checksums, written last. It needs no pg_dump, and restores into
//! any later version of either program.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::path::Path;

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Store;
use super::bin::FILES_LOCK;
use super::database::MIGRATIONS;
use super::queries::{bound, run};
use crate::formats::results::LAYOUTS;
use crate::formats::stored;
use crate::problem::{Code, Problem, Result};

const FORMAT: u32 = 1;
const MANIFEST: &str = "manifest.json";

/// Each after those that it refers to. Sessions are not kept, nor is the database's own name.
const TABLES: [&str; 14] = [
    "resources",
    "needs",
    "files",
    "shards",
    "jobs",
    "releases",
    "publications",
    "export_profiles",
    "keys",
    "audit",
    "rankings",
    "routines",
    "routine_needs",
    "routine_runs",
];
const NUMBERED: [&str; 7] = [
    "resources",
    "jobs",
    "releases",
    "export_profiles",
    "keys",
    "audit",
    "routines",
];

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    program_version: String,
    migrations: usize,
    pub tables: Vec<String>,
    pub files: Vec<String>,
    /// SHA-256, by the name in the folder.
    checksums: BTreeMap<String, String>,
}

fn backed_up_tables() -> impl Iterator<Item = &'static str> {
    TABLES
        .into_iter()
        .chain(LAYOUTS.iter().map(|layout| layout.name))
}

fn checksum(path: &Path) -> Result<String> {
    let mut file = File::open(path)?;
    let mut sum = Sha256::new();
    let mut buffer = vec![0; 1 << 20];
    while let count @ 1.. = file.read(&mut buffer)? {
        sum.update(&buffer[..count]);
    }
    Ok(hex::encode(sum.finalize()))
}

impl Manifest {
    /// Refuses a backup that is not whole, or too new.
    fn read(folder: &Path) -> Result<Self> {
        let broken = |name: &str, why: &str| {
            let detail = format!("this backup cannot be used: {why}");
            Problem::new(Code::DamagedFile, detail).in_file(name)
        };
        let text = fs::read(folder.join(MANIFEST))
            .map_err(|error| broken(MANIFEST, &error.to_string()))?;
        let manifest: Self =
            serde_json::from_slice(&text).map_err(|error| broken(MANIFEST, &error.to_string()))?;
        if manifest.format > FORMAT || manifest.migrations > MIGRATIONS.len() {
            let why = format!(
                "it was made by the newer version {}",
                manifest.program_version
            );
            return Err(broken(MANIFEST, &why));
        }

        for name in manifest.tables.iter().chain(&manifest.files) {
            let is_plain = name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte));
            let expected = manifest.checksums.get(name).unwrap_or(name);
            if !is_plain || checksum(&folder.join(name)).ok().as_ref() != Some(expected) {
                return Err(broken(name, "a file is missing or its checksum is wrong"));
            }
        }
        Ok(manifest)
    }
}

impl Store {
    /// The service may keep running.
    pub async fn backup(&self, folder: &Path) -> Result<Manifest> {
        if fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some()) {
            let detail = format!("{} is not empty", folder.display());
            return Err(Problem::new(Code::Conflict, detail));
        }

        std::os::unix::fs::DirBuilderExt::mode(fs::DirBuilder::new().recursive(true), 0o700)
            .create(folder)?;
        // The lock comes before the snapshot, so every file that the snapshot names is still there.
        let mut lock = self.pool.begin().await?;
        run(
            &mut *lock,
            "select pg_advisory_xact_lock($1)",
            bound![FILES_LOCK],
        )
        .await?;

        let mut snapshot = self
            .pool
            .begin_with("begin isolation level repeatable read, read only")
            .await?;
        // A newer program may back up a database before it has migrated it.
        let migrations: i64 = sqlx::query_scalar("select count(*) from _sqlx_migrations")
            .fetch_one(&mut *snapshot)
            .await?;
        let mut tables: Vec<String> = backed_up_tables().map(String::from).collect();
        if (migrations as usize) < MIGRATIONS.len() {
            let sql = "select name from unnest($1::text[]) with ordinality as listed (name, place)
                where to_regclass(name) is not null order by place";
            tables = sqlx::query_scalar(sql)
                .bind(&tables)
                .fetch_all(&mut *snapshot)
                .await?;
        }

        for table in &tables {
            let mut parts = snapshot
                .copy_out_raw(&format!("copy {table} to stdout"))
                .await?;
            let mut out = std::io::BufWriter::new(File::create(folder.join(table))?);
            while let Some(part) = parts.try_next().await? {
                out.write_all(&part)?;
            }
            out.into_inner()
                .map_err(|error| error.into_error())?
                .sync_all()?;
        }

        let sql = if tables.iter().any(|table| table == "shards") {
            "select name from files union select shard from shards join files on name = file order
            by 1"
        } else {
            "select distinct name from files order by 1"
        };
        let files: Vec<String> = sqlx::query_scalar(sql).fetch_all(&mut *snapshot).await?;

        for name in &files {
            let mut source = self.files.fetch(name).await?;
            let mut out = File::create(folder.join(name))?;
            stored::verify(&source).map_err(|problem| problem.in_file(name))?;
            source.rewind()?;
            std::io::copy(&mut source, &mut out)?;
            out.sync_all()?;
        }

        let checksums = tables
            .iter()
            .chain(&files)
            .map(|name| Ok((name.clone(), checksum(&folder.join(name))?)))
            .collect::<Result<_>>()?;
        let manifest = Manifest {
            format: FORMAT,
            program_version: crate::VERSION.into(),
            migrations: migrations as usize,
            tables,
            files,
            checksums,
        };

        let mut out = File::create(folder.join(MANIFEST))?;
        out.write_all(&serde_json::to_vec_pretty(&manifest).map_err(Problem::internal)?)?;
        out.sync_all()?;
        File::open(folder)?.sync_all()?;
        Ok(manifest)
    }

    /// Only into a database with nothing in it. Nothing is written before every checksum has
    /// passed. The store then belongs to this database, also where it was the backed-up one's.
    pub async fn restore(&self, folder: &Path) -> Result<Manifest> {
        let manifest = Manifest::read(folder)?;
        self.check_encoding().await?;
        self.check_unused().await?;
        self.check_restorable(&manifest.files).await?;

        // The rows must meet the tables as they were then, so that later migrations convert them.
        self.drop_tables().await?;
        self.migrate(manifest.migrations).await?;
        for name in &manifest.files {
            let mut draft = self.files.draft()?;
            std::io::copy(&mut File::open(folder.join(name))?, &mut draft)?;
            self.files.keep(draft, name).await?;
        }
        self.restore_tables(folder, &manifest.tables).await?;
        self.adopt_store().await?;
        Ok(manifest)
    }

    async fn restore_tables(&self, folder: &Path, tables: &[String]) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        for table in tables {
            let rows = tokio::fs::File::open(folder.join(table)).await?;
            let mut copy = transaction
                .copy_in_raw(&format!("copy {table} from stdin"))
                .await?;
            copy.read_from(rows).await?;
            copy.finish().await?;
        }

        let is_restored = |table: &&str| tables.iter().any(|restored| restored == table);
        for table in NUMBERED.into_iter().filter(is_restored) {
            let sql = format!(
                "select setval(pg_get_serial_sequence('{table}', 'key'), max(key)) from {table}"
            );
            run(&mut *transaction, &sql, bound![]).await?;
        }
        let sql = "select setval('batches', max(batch)) from resources";
        run(&mut *transaction, sql, bound![]).await?;
        let sql = "update jobs set state = 'queued' where state = 'running'";
        run(&mut *transaction, sql, bound![]).await?;
        Ok(transaction.commit().await?)
    }

    async fn check_unused(&self) -> Result<()> {
        let sql = "select from resources union all select from keys limit 1";
        if self.has_table("_sqlx_migrations").await?
            && self.has_table("resources").await?
            && run(&self.pool, sql, bound![]).await? > 0
        {
            let detail =
                "the database is in use: restore into a new data folder or an empty database";
            return Err(Problem::new(Code::Conflict, detail));
        }
        Ok(())
    }

    /// Takes away the empty tables that a worker, or a restore that was broken off, has left.
    async fn drop_tables(&self) -> Result<()> {
        if !self.has_table("_sqlx_migrations").await? {
            return Ok(());
        }
        // Tables of the same names that another program made are not ours to drop.
        let sql = "select from _sqlx_migrations where version = 1 and checksum = $1";
        let first_migration = sha2::Sha384::digest(MIGRATIONS[0].1).to_vec();
        if run(&self.pool, sql, bound![first_migration]).await? == 0 {
            return Ok(());
        }

        let tables = Vec::from_iter(backed_up_tables().chain([
            "sessions",
            "installation",
            "_sqlx_migrations",
        ]));
        let mut transaction = self.pool.begin().await?;
        run(
            &mut *transaction,
            &format!("drop table if exists {}", tables.join(", ")),
            bound![],
        )
        .await?;
        run(&mut *transaction, "drop sequence batches", bound![]).await?;
        Ok(transaction.commit().await?)
    }
}
