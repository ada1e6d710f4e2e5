//! The connection to PostgreSQL, and its migrations.

use std::time::Duration;

use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{PgPool, SqlStr};

use super::files::Files;
use super::queries::{CHANNEL, bound, run};
use crate::problem::{Code, Problem, Result};

pub(super) const MIGRATIONS: &[(&str, &str)] = &[
    (
        "initial",
        include_str!("../../../migrations/0001_initial.sql"),
    ),
    (
        "ties, retries and shown reliabilities",
        include_str!("../../../migrations/0002_ties_retries_and_shown_reliabilities.sql"),
    ),
    (
        "imputed animals",
        include_str!("../../../migrations/0003_imputed_animals.sql"),
    ),
    (
        "updates, routines and presentation",
        include_str!("../../../migrations/0004_updates_routines_and_presentation.sql"),
    ),
    (
        "shards",
        include_str!("../../../migrations/0005_shards.sql"),
    ),
];

#[derive(Clone)]
pub struct Store {
    pub(super) pool: PgPool,
    pub files: Files,
}

impl Store {
    pub fn new(options: PgConnectOptions, connections: u32, files: Files) -> Self {
        let options = sqlx::ConnectOptions::disable_statement_logging(options);
        let pool = PgPoolOptions::new()
            .max_connections(connections.max(4))
            .acquire_timeout(Duration::from_secs(10))
            .test_before_acquire(false);

        // A connection that was busy a moment ago is not worth a round trip to test.
        let pool = pool.before_acquire(|connection, state| {
            Box::pin(async move {
                Ok(state.idle_for < Duration::from_millis(50)
                    || sqlx::Connection::ping(connection).await.is_ok())
            })
        });
        Self {
            pool: pool.connect_lazy_with(options),
            files,
        }
    }

    /// A first connection that fails gives its reason; the pool would only say that it timed out.
    pub async fn check_connection(&self) -> Result<()> {
        let connection = tokio::time::timeout(
            Duration::from_secs(20),
            sqlx::ConnectOptions::connect(&*self.pool.connect_options()),
        )
        .await;
        let unreachable = |why: String| {
            Problem::new(
                Code::Unavailable,
                format!("the database cannot be reached: {why}"),
            )
        };
        let connection = connection
            .map_err(|_| unreachable("it does not answer".into()))?
            .map_err(|error| unreachable(error.to_string()))?;
        Ok(sqlx::Connection::close(connection).await?)
    }

    /// Users' text may hold any character. SQL_ASCII stores bytes as they come, so it serves as
    /// well as UTF8.
    pub(super) async fn check_encoding(&self) -> Result<()> {
        let encoding: String = sqlx::query_scalar("show server_encoding")
            .fetch_one(&self.pool)
            .await?;
        if matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
            return Ok(());
        }
        let detail = format!(
            "the database has the encoding {encoding}, which cannot hold every identifier. Use \
             one made with ENCODING 'UTF8'; herdstep backup and herdstep restore move what this \
             one has into it"
        );
        Err(Problem::request("DATABASE_URL", detail))
    }

    pub(super) async fn has_table(&self, name: &str) -> Result<bool> {
        Ok(sqlx::query_scalar("select to_regclass($1) is not null")
            .bind(name)
            .fetch_one(&self.pool)
            .await?)
    }

    /// Applies the migrations that are missing, up to the given number.
    pub(super) async fn migrate(&self, up_to: usize) -> Result<()> {
        let migration = |(version, (name, sql)): (i64, &(&'static str, &'static str))| {
            Migration::new(
                version,
                (*name).into(),
                MigrationType::Simple,
                SqlStr::from_static(sql),
                false,
            )
        };

        let migrator =
            Migrator::with_migrations((1..).zip(MIGRATIONS).take(up_to).map(migration).collect());
        migrator.run(&self.pool).await.map_err(|error| {
            Problem::new(
                Code::Unavailable,
                format!("the database cannot be brought to this version: {error}"),
            )
        })
    }

    pub async fn ping(&self) -> Result<()> {
        run(&self.pool, "select 1", bound![]).await.map(drop)
    }

    /// Calls `changed` whenever any process changes a job or a release, until the connection is
    /// lost.
    pub async fn listen(&self, changed: impl Fn()) -> Result<()> {
        let mut listener = PgListener::connect_with(&self.pool).await?;
        listener.listen(CHANNEL).await?;
        loop {
            changed();
            listener.try_recv().await?;
        }
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(2), self.pool.close()).await;
    }
}
