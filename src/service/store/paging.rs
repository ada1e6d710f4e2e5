//! Lists, a page at a time.

use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::{Arguments, Row};
use utoipa::ToSchema;

use super::Store;
use super::decoding::FromRow;
use super::queries::rows;
use crate::problem::{Problem, Result};

/// Part of a list, newest first.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Give this as `cursor` for the next part; null after the last.
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page {
            items: self.items.into_iter().map(convert).collect(),
            next_cursor: self.next_cursor,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Paging {
    pub cursor: Option<i64>,
    pub limit: i64,
}

struct Keyed<T> {
    key: i64,
    item: T,
}

impl<T: FromRow> FromRow for Keyed<T> {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            key: row.try_get("key")?,
            item: T::from_row(row)?,
        })
    }
}

impl Store {
    /// `sql` selects a `key` among its columns.
    pub(super) async fn page<T: FromRow>(
        &self,
        sql: &str,
        mut values: PgArguments,
        paging: Paging,
    ) -> Result<Page<T>> {
        let next = values.len() + 1;
        values
            .add(paging.cursor.unwrap_or(i64::MAX))
            .map_err(Problem::internal)?;
        values.add(paging.limit + 1).map_err(Problem::internal)?;

        let sql = format!(
            "select * from ({sql}) listed where key < ${next} order by key desc limit ${}",
            next + 1
        );
        let mut found: Vec<Keyed<T>> = rows(&self.pool, &sql, values).await?;
        let more = found.split_off(found.len().min(paging.limit as usize));
        let next_cursor = found
            .last()
            .filter(|_| !more.is_empty())
            .map(|last| last.key.to_string());
        Ok(Page {
            items: found.into_iter().map(|keyed| keyed.item).collect(),
            next_cursor,
        })
    }
}
