//! Datasets and results as the API lists and describes them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::Row;
use sqlx::postgres::PgRow;
use sqlx::types::Json;
use utoipa::ToSchema;

use super::decoding::{FromRow, from_row};
use super::jobs::JobState;
use super::queries::{bound, not_found, row, rows, run};
use super::resources::{Collection, JOINED, Resource};
use super::{Page, Paging, Store};
use crate::formats::DatasetKind;
use crate::genetics::inputs::request::name_of;
use crate::problem::Result;

/// What every dataset and result has.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Listed {
    pub id: String,
    pub name: Option<String>,
    pub created_at: DateTime<Utc>,
    /// Of its job. A dataset is always `succeeded`.
    pub state: JobState,
    /// Null for a dataset, and once the job is deleted.
    pub job: Option<String>,
    /// Of a dataset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<DatasetKind>,
    /// Of genotypes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub genotyped_animals: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chip_snps: Option<i64>,
    /// The evaluation that this result was made from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluation: Option<String>,
}

from_row!(Listed: id, name, created_at, state, job, kind, genotyped_animals, chip_snps, evaluation);

impl Listed {
    /// Its name, or its id where it has none.
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.id)
    }
}

pub(super) const LISTED: &str =
    "select r.key, r.id, r.name, r.created_at, j.id as job, r.brief->>'kind' as kind, e.id as
    evaluation, coalesce(j.state, case when r.batch is null then 'failed' else 'succeeded' end)
    as state, (r.brief->'calls'->>0)::bigint as genotyped_animals, (r.brief->'calls'->>1)::bigint
    as chip_snps";

struct Description {
    listed: Listed,
    request: Value,
    result: Option<Value>,
}

impl FromRow for Description {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            listed: Listed::from_row(row)?,
            request: row.try_get("request")?,
            result: row.try_get("result")?,
        })
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct UploadedFile {
    pub name: String,
    pub bytes: u64,
    /// Of the bytes as they were sent.
    pub sha256: String,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Input {
    pub dataset: String,
    pub kind: DatasetKind,
    pub files: Vec<UploadedFile>,
}

impl FromRow for Input {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let Json(files) = row.try_get("files")?;
        Ok(Self {
            dataset: row.try_get("dataset")?,
            kind: row.try_get("kind")?,
            files,
        })
    }
}

impl Store {
    /// The listing's fields, the request, and the result's fields.
    pub async fn describe(&self, collection: Collection, id: &str) -> Result<Value> {
        let sql =
            format!("{LISTED}, r.request, r.result {JOINED} where r.id = $1 and r.collection = $2");
        let found: Description = row(&self.pool, &sql, bound![id, name_of(collection)])
            .await?
            .ok_or_else(|| not_found(collection.singular(), id))?;
        let mut description = json!(found.listed);
        description["request"] = found.request;
        if let (Some(fields), Some(Value::Object(result))) =
            (description.as_object_mut(), found.result)
        {
            fields.extend(result);
        }
        if collection == Collection::RoutineRuns {
            let standing = json!(self.standing_of(id).await?);
            for (name, value) in standing.as_object().into_iter().flatten() {
                description[name] = value.clone();
            }
        }
        Ok(description)
    }

    pub async fn list(
        &self,
        collection: Collection,
        kind: Option<DatasetKind>,
        evaluation: Option<&str>,
        paging: Paging,
    ) -> Result<Page<Listed>> {
        let sql = format!(
            "{LISTED} {JOINED} where r.collection = $1 and ($2::text is null or r.brief->>'kind'
            = $2) and ($3::text is null or e.id = $3)"
        );
        self.page(
            &sql,
            bound![name_of(collection), kind.map(name_of), evaluation],
            paging,
        )
        .await
    }

    pub async fn listed(&self, resource: &Resource) -> Result<Listed> {
        let listed = row(
            &self.pool,
            &format!("{LISTED} {JOINED} where r.key = $1"),
            bound![resource.key],
        )
        .await?;
        listed.ok_or_else(|| not_found(resource.collection.singular(), &resource.id))
    }

    pub async fn rename(&self, resource: &Resource, name: Option<&str>) -> Result<Listed> {
        run(
            &self.pool,
            "update resources set name = $2 where key = $1",
            bound![resource.key, name],
        )
        .await?;
        self.listed(resource).await
    }

    /// The id and the files' checksums of everything that a result was made from.
    pub async fn inputs_of(&self, resource: &Resource) -> Result<Vec<Input>> {
        let sql = "select r.id as dataset, r.brief->>'kind' as kind, r.result->'files' as files
            from needs n join resources r on r.key = n.needed where n.resource = $1 and
            r.collection = 'datasets' order by r.key";
        rows(&self.pool, sql, bound![resource.key]).await
    }
}
