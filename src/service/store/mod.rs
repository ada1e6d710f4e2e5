//! All the SQL, and the stored files.

pub mod backup;
pub mod bin;
pub mod brief;
mod bucket;
mod files;
pub mod jobs;
pub mod keys;
pub mod lookups;
pub mod releases;
pub mod resources;
pub mod tables;
mod tie;

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::postgres::{PgArguments, PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::types::Json;
use sqlx::{AssertSqlSafe, PgConnection, PgExecutor, PgPool, SqlStr};
use utoipa::ToSchema;

pub use files::Files;

use crate::problem::{Code, Problem, Result};

const MIGRATIONS: &[(&str, &str)] = &[
    ("initial", include_str!("../../../migrations/0001_initial.sql")),
    (
        "ties, retries and shown reliabilities",
        include_str!("../../../migrations/0002_ties_retries_and_shown_reliabilities.sql"),
    ),
];

/// Carries no news but that a job or a release changed.
const CHANNEL: &str = "herdstep";

#[derive(Clone)]
pub struct Store {
    pool: PgPool,
    pub files: Files,
}

impl From<sqlx::Error> for Problem {
    fn from(error: sqlx::Error) -> Self {
        let state = error.as_database_error().and_then(|error| error.code()).unwrap_or_default().into_owned();
        match (&error, state.as_str()) {
            (_, "53100") => Self::new(Code::StorageFull, "the database's disk is full; free some space and try again"),
            (_, "23503") => Self::new(
                Code::InUse,
                "another result or a release refers to this, or what it refers to was just deleted",
            ),
            (sqlx::Error::Database(_), state)
                if !["08", "57", "53", "40"].iter().any(|class| state.starts_with(class)) =>
            {
                Self::internal(error)
            }
            (sqlx::Error::ColumnDecode { .. } | sqlx::Error::Decode(_) | sqlx::Error::RowNotFound, _) => {
                Self::internal(error)
            }
            _ => Self::new(Code::Unavailable, format!("the database cannot be reached: {error}")),
        }
    }
}

/// The values of a query's parameters.
macro_rules! bound {
    ($($value:expr),* $(,)?) => {{
        #[allow(unused_mut)]
        let mut arguments = sqlx::postgres::PgArguments::default();
        $(sqlx::Arguments::add(&mut arguments, $value).map_err(crate::problem::Problem::internal)?;)*
        arguments
    }};
}
pub(crate) use bound;

/// A query's rows, each read by column name. The text is always this program's own; users' values are bound.
async fn rows<'a, T: DeserializeOwned + Send + Unpin + 'static>(
    on: impl PgExecutor<'a>,
    sql: &str,
    values: PgArguments,
) -> Result<Vec<T>> {
    let wrapped = AssertSqlSafe(format!("with found as ({sql}) select to_json(found) from found"));
    Ok(sqlx::query_scalar_with::<_, Json<T>, _>(wrapped, values)
        .fetch_all(on)
        .await?
        .into_iter()
        .map(|row| row.0)
        .collect())
}

async fn row<'a, T: DeserializeOwned + Send + Unpin + 'static>(
    on: impl PgExecutor<'a>,
    sql: &str,
    values: PgArguments,
) -> Result<Option<T>> {
    Ok(rows(on, sql, values).await?.pop())
}

/// Returns the number of rows that it touched.
async fn run<'a>(on: impl PgExecutor<'a>, sql: &str, values: PgArguments) -> Result<u64> {
    Ok(sqlx::query_with(AssertSqlSafe(sql.to_string()), values).execute(on).await?.rows_affected())
}

/// As text for a `json` column, which unlike `jsonb` keeps the order of fields.
fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Problem::internal)
}

async fn announce(on: &mut PgConnection) -> Result<()> {
    run(on, "select pg_notify($1, '')", bound![CHANNEL]).await.map(drop)
}

fn not_found(what: &str, id: &str) -> Problem {
    Problem::new(Code::NotFound, format!("there is no {what} \"{}\"", crate::problem::excerpt(id)))
}

/// Part of a list, newest first.
#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Give this as `cursor` for the next part; null after the last.
    pub next_cursor: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Paging {
    pub cursor: Option<i64>,
    pub limit: i64,
}

#[derive(serde::Deserialize)]
struct Keyed<T> {
    key: i64,
    #[serde(flatten)]
    item: T,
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
                Ok(state.idle_for < Duration::from_millis(50) || sqlx::Connection::ping(connection).await.is_ok())
            })
        });
        Self { pool: pool.connect_lazy_with(options), files }
    }

    /// A first connection that fails gives its reason; the pool would only say that it timed out.
    pub async fn check_connection(&self) -> Result<()> {
        let connection =
            tokio::time::timeout(Duration::from_secs(20), sqlx::ConnectOptions::connect(&*self.pool.connect_options()))
                .await;
        let unreachable =
            |why: String| Problem::new(Code::Unavailable, format!("the database cannot be reached: {why}"));
        let connection = connection
            .map_err(|_| unreachable("it does not answer".into()))?
            .map_err(|error| unreachable(error.to_string()))?;
        Ok(sqlx::Connection::close(connection).await?)
    }

    /// Users' text may hold any character. SQL_ASCII stores bytes as they come, so it serves as well as UTF8.
    async fn check_encoding(&self) -> Result<()> {
        let encoding: String = sqlx::query_scalar("show server_encoding").fetch_one(&self.pool).await?;
        if matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
            return Ok(());
        }
        let detail = format!(
            "the database has the encoding {encoding}, which cannot hold every identifier. Use one made with \
             ENCODING 'UTF8'; herdstep backup and herdstep restore move what this one has into it"
        );
        Err(Problem::request("DATABASE_URL", detail))
    }

    async fn has_table(&self, name: &str) -> Result<bool> {
        Ok(sqlx::query_scalar("select to_regclass($1) is not null").bind(name).fetch_one(&self.pool).await?)
    }

    /// Applies the migrations that are missing, up to the given number.
    async fn migrate(&self, up_to: usize) -> Result<()> {
        let migration = |(version, (name, sql)): (i64, &(&'static str, &'static str))| {
            Migration::new(version, (*name).into(), MigrationType::Simple, SqlStr::from_static(sql), false)
        };
        let migrator = Migrator::with_migrations((1..).zip(MIGRATIONS).take(up_to).map(migration).collect());
        migrator.run(&self.pool).await.map_err(|error| {
            Problem::new(Code::Unavailable, format!("the database cannot be brought to this version: {error}"))
        })
    }

    pub async fn ping(&self) -> Result<()> {
        run(&self.pool, "select 1", bound![]).await.map(drop)
    }

    /// Calls `changed` whenever any process changes a job or a release, until the connection is lost.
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

    /// `sql` selects a `key` among its columns.
    async fn page<T: DeserializeOwned + Send + Unpin + 'static>(
        &self,
        sql: &str,
        mut values: PgArguments,
        paging: Paging,
    ) -> Result<Page<T>> {
        use sqlx::Arguments;
        let next = values.len() + 1;
        [paging.cursor.unwrap_or(i64::MAX), paging.limit + 1]
            .into_iter()
            .try_for_each(|value| values.add(value))
            .map_err(Problem::internal)?;
        let sql = format!("select * from ({sql}) listed where key < ${next} order by key desc limit ${}", next + 1);
        let mut found: Vec<Keyed<T>> = rows(&self.pool, &sql, values).await?;
        let more = found.split_off(found.len().min(paging.limit as usize));
        let next_cursor = found.last().filter(|_| !more.is_empty()).map(|last| last.key.to_string());
        Ok(Page { items: found.into_iter().map(|keyed| keyed.item).collect(), next_cursor })
    }
}
