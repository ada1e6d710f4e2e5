//! Running queries, and what their errors mean to users.

use serde::Serialize;
use sqlx::postgres::PgArguments;
use sqlx::{AssertSqlSafe, PgConnection, PgExecutor};

use super::decoding::FromRow;
use crate::problem::{Code, Problem, Result};

/// Carries no news but that a job or a release changed.
pub(super) const CHANNEL: &str = "herdstep";

impl From<sqlx::Error> for Problem {
    fn from(error: sqlx::Error) -> Self {
        let state = error
            .as_database_error()
            .and_then(|error| error.code())
            .unwrap_or_default()
            .into_owned();
        match (&error, state.as_str()) {
            (_, "53100") => Self::new(
                Code::StorageFull,
                "the database's disk is full; free some space and try again",
            ),
            (_, "23503") => Self::new(
                Code::InUse,
                "another result or a release refers to this, or what it refers to was just deleted",
            ),
            (sqlx::Error::Database(_), state)
                if !["08", "57", "53", "40"]
                    .iter()
                    .any(|class| state.starts_with(class)) =>
            {
                Self::internal(error)
            }
            (
                sqlx::Error::ColumnDecode { .. }
                | sqlx::Error::Decode(_)
                | sqlx::Error::RowNotFound,
                _,
            ) => Self::internal(error),
            _ => Self::new(
                Code::Unavailable,
                format!("the database cannot be reached: {error}"),
            ),
        }
    }
}

/// The values of a query's parameters.
macro_rules! bound {
    ($($value:expr),* $(,)?) => {{
        #[allow(unused_mut)]
        let mut arguments = sqlx::postgres::PgArguments::default();
        $(
            let added = sqlx::Arguments::add(&mut arguments, $value);
            added.map_err(crate::problem::Problem::internal)?;
        )*
        arguments
    }};
}

pub(super) use bound;

/// A query's rows. The text is always this program's own; users' values are bound.
pub(super) async fn rows<'a, T: FromRow>(
    on: impl PgExecutor<'a>,
    sql: &str,
    values: PgArguments,
) -> Result<Vec<T>> {
    let found = sqlx::query_with(AssertSqlSafe(sql.to_string()), values)
        .fetch_all(on)
        .await?;
    Ok(found.iter().map(T::from_row).collect::<sqlx::Result<_>>()?)
}

pub(super) async fn row<'a, T: FromRow>(
    on: impl PgExecutor<'a>,
    sql: &str,
    values: PgArguments,
) -> Result<Option<T>> {
    Ok(rows(on, sql, values).await?.pop())
}

/// Returns the number of rows that it touched.
pub(super) async fn run<'a>(
    on: impl PgExecutor<'a>,
    sql: &str,
    values: PgArguments,
) -> Result<u64> {
    Ok(sqlx::query_with(AssertSqlSafe(sql.to_string()), values)
        .execute(on)
        .await?
        .rows_affected())
}

/// As text for a `json` column, which unlike `jsonb` keeps the order of fields.
pub(super) fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Problem::internal)
}

pub(super) async fn announce(on: &mut PgConnection) -> Result<()> {
    run(on, "select pg_notify($1, '')", bound![CHANNEL])
        .await
        .map(drop)
}

pub(super) fn not_found(what: &str, id: &str) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("there is no {what} \"{}\"", crate::problem::excerpt(id)),
    )
}
