//! Single animals, their progeny and searches, all from indexes.

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::postgres::PgRow;
use utoipa::ToSchema;

use super::decoding::{FromRow, by_name, from_row};
use super::queries::{bound, not_found, rows};
use super::releases::Target;
use super::{Page, Paging, Store};
use crate::genetics::follow_ups::presentation::{Reading, Showing};
use crate::genetics::inputs::pedigree::Sex;
use crate::genetics::model::design::{Chance, Component};
use crate::problem::Result;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Identity {
    pub animal: String,
    /// From the pedigree.
    pub name: Option<String>,
    /// An animal or a group.
    pub sire: Option<String>,
    pub dam: Option<String>,
    pub sex: Option<Sex>,
    pub birth_date: Option<String>,
    pub inbreeding: f64,
    pub genotyped: bool,
    pub records: i32,
    pub progeny: i32,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct AnimalValue {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    pub ebv: f64,
    /// From an evaluation's newest reliability job, or the one that a release shows; null without one.
    pub reliability: Option<f64>,
    pub pev: Option<f64>,
    #[serde(flatten)]
    pub reading: Reading,
    /// For a threshold trait: the chance of each category in the animal's progeny.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chances: Vec<Chance>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Animal {
    #[serde(flatten)]
    pub identity: Identity,
    /// In a ranking: its place among all animals, before any filter, with 1 for the highest value, or for the
    /// lowest where the release says that lower is better and the best come first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rank: Option<i64>,
    pub values: Vec<AnimalValue>,
}

/// An animal as it is stored.
pub struct Found {
    identity: Identity,
    pub position: i32,
    pub(super) rank: Option<i32>,
    ebv: Vec<f64>,
    reliability: Option<Vec<f64>>,
    pev: Option<Vec<f64>>,
}

by_name!(Sex);
from_row!(
    Identity: animal, name, sire, dam, sex, birth_date, inbreeding, genotyped, records, progeny
);

impl FromRow for Found {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let is_ranked = row.try_column("rank").is_ok();
        Ok(Self {
            identity: Identity::from_row(row)?,
            position: row.try_get("position")?,
            rank: if is_ranked {
                row.try_get("rank")?
            } else {
                None
            },
            ebv: row.try_get("ebv")?,
            reliability: row.try_get("reliability")?,
            pev: row.try_get("pev")?,
        })
    }
}

/// $1 is the evaluation's batch and $2 that of its reliabilities.
pub(super) const COLUMNS: &str = "\
    v.position, v.animal, name, sire, dam, v.sex, birth_date, inbreeding, genotyped, \
    records, progeny, ebv, reliability, pev";
pub(super) const RELIABILITIES: &str =
    "left join reliability_values r on r.batch = $2 and r.position = v.position";

impl Found {
    pub fn id(&self) -> &str {
        &self.identity.animal
    }

    pub fn shown(self, target: &Target, showing: &Showing) -> Animal {
        let value = |(j, component): (usize, &Component)| {
            let ebv = self.ebv[j] - showing.base[j];
            let reliability = self.reliability.as_ref().map(|values| values[j]);
            AnimalValue {
                term: component.term.clone(),
                trait_name: component.trait_name.clone(),
                ebv,
                reliability,
                pev: self.pev.as_ref().map(|values| values[j]),
                reading: showing.reading(j, ebv, reliability),
                chances: component.chances_of(self.ebv[j]),
            }
        };

        let components = target.evaluation.metadata.components.iter();
        Animal {
            values: components.enumerate().map(value).collect(),
            identity: self.identity,
            rank: self.rank.map(i64::from),
        }
    }
}

/// `found` has one more than the limit where there is a next page, and `cursor` gives its place.
pub(super) fn page(
    mut found: Vec<Found>,
    paging: Paging,
    cursor: impl Fn(&Found) -> i64,
) -> Page<Found> {
    let next = found.split_off(found.len().min(paging.limit as usize));
    Page {
        items: found,
        next_cursor: next.first().map(|next| cursor(next).to_string()),
    }
}

impl Store {
    /// Those of these animals that the evaluation has, in no order.
    pub async fn animals(&self, target: &Target, ids: &[String]) -> Result<Vec<Found>> {
        let sql = format!(
            "select {COLUMNS} from unnest($3::text[]) listed (id), lateral (select * from
            breeding_values where batch = $1 and animal = listed.id offset 0) v {RELIABILITIES}"
        );
        let values = bound![target.evaluation.batch, target.reliability_batch(), ids];
        rows(&self.pool, &sql, values).await
    }

    pub async fn animal(&self, target: &Target, id: &str) -> Result<Found> {
        let sql = format!(
            "select {COLUMNS} from breeding_values v {RELIABILITIES} where v.batch = $1 and
            v.animal = $3"
        );
        let values = bound![target.evaluation.batch, target.reliability_batch(), id];
        let found = rows(&self.pool, &sql, values).await?.pop();
        found.ok_or_else(|| not_found("animal", id).about([id]))
    }

    /// In the order of the positions.
    pub async fn animals_at(&self, target: &Target, positions: &[i32]) -> Result<Vec<Found>> {
        let sql = format!(
            "select {COLUMNS} from unnest($3::integer[]) with ordinality listed (position, place),
            lateral (select * from breeding_values where batch = $1 and position =
            listed.position offset 0) v {RELIABILITIES} order by listed.place"
        );
        let values = bound![
            target.evaluation.batch,
            target.reliability_batch(),
            positions
        ];
        rows(&self.pool, &sql, values).await
    }

    /// The youngest first.
    pub async fn progeny(&self, target: &Target, id: &str, paging: Paging) -> Result<Page<Found>> {
        let count = i64::from(self.animal(target, id).await?.identity.progeny);
        let first = paging.cursor.unwrap_or(0).min(count);
        let end = (first + paging.limit).min(count);

        // Release 0.1.0 listed only the 30 youngest, so the others take a pass over the table.
        let sql = "select case when cardinality(some_progeny) >= $4 then some_progeny[$3 + 1 : $4]
            when $4 > $3 then array(select position from breeding_values where batch = $1 and $2
            in (sire, dam) order by position desc offset $3 limit $4 - $3) else '{}' end from
            breeding_values where batch = $1 and animal = $2";
        let positions: Vec<i32> = sqlx::query_scalar(sql)
            .bind(target.evaluation.batch)
            .bind(id)
            .bind(first as i32)
            .bind(end as i32)
            .fetch_one(&self.pool)
            .await?;
        Ok(Page {
            items: self.animals_at(target, &positions).await?,
            next_cursor: (end < count).then(|| end.to_string()),
        })
    }

    /// The animals whose identifiers start so, in the order of their bytes.
    pub async fn search(
        &self,
        target: &Target,
        start: &str,
        paging: Paging,
    ) -> Result<Page<Found>> {
        let sql = format!(
            "select {COLUMNS} from breeding_values v {RELIABILITIES} where v.batch = $1 and
            v.animal < $6 and v.animal >= greatest($3 collate \"C\", (select animal from
            breeding_values where batch = $1 and position = $4)) order by v.animal limit $5"
        );
        let values = bound![
            target.evaluation.batch,
            target.reliability_batch(),
            start,
            paging.cursor,
            paging.limit + 1,
            // Made here: a database in SQL_ASCII has no chr() beyond 255.
            format!("{start}{}", char::MAX)
        ];
        let found = rows(&self.pool, &sql, values).await?;
        Ok(page(found, paging, |next| next.position.into()))
    }
}
