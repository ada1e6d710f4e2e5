//! Datasets and results: one table for all, with what each needs and the files that each has.

use chrono::{DateTime, Utc};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::postgres::PgRow;
use sqlx::types::Json;
use sqlx::{PgConnection, Row};
use utoipa::ToSchema;

use super::decoding::{FromRow, as_json, by_name, from_row};
use super::jobs::JobState;
use super::keys::{Caller, audit};
use super::metadata::Metadata;
use super::queries::{announce, bound, json, not_found, row, rows, run};
use super::{Page, Paging, Store};
use crate::formats::DatasetKind;
use crate::formats::results::LAYOUTS;
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result, some_of};
use crate::service::digests::random_text;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Collection {
    Datasets,
    Evaluations,
    DryRuns,
    Reliabilities,
    Deregressions,
    VarianceEstimates,
    Validations,
}

impl Collection {
    pub fn singular(self) -> &'static str {
        match self {
            Self::Datasets => "dataset",
            Self::Evaluations => "evaluation",
            Self::DryRuns => "dry-run",
            Self::Reliabilities => "reliability",
            Self::Deregressions => "deregression",
            Self::VarianceEstimates => "variance-estimate",
            Self::Validations => "validation",
        }
    }
}

#[derive(Clone)]
pub struct Resource {
    pub key: i64,
    pub id: String,
    pub collection: Collection,
    pub evaluation: Option<i64>,
    pub metadata: Metadata,
    /// `None` until it is ready.
    pub batch: Option<i64>,
    pub fingerprint: String,
}

by_name!(Collection, DatasetKind);
as_json!(Metadata);
from_row!(Resource: key, id, collection, evaluation, metadata, batch, fingerprint);

pub(super) const RESOURCE: &str =
    "select key, id, collection, evaluation, brief as metadata, batch, fingerprint from resources";

impl Resource {
    pub fn ready(&self) -> Result<i64> {
        let detail = || {
            format!(
                "the {} {} has no result: its job has not succeeded",
                self.collection.singular(),
                self.id
            )
        };
        self.batch
            .ok_or_else(|| Problem::new(Code::NotReady, detail()))
    }
}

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
    /// The evaluation that this result was made from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluation: Option<String>,
}

from_row!(Listed: id, name, created_at, state, job, kind, evaluation);

impl Listed {
    /// Its name, or its id where it has none.
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.id)
    }
}

const LISTED: &str =
    "select r.key, r.id, r.name, r.created_at, j.id as job, r.brief->>'kind' as kind, e.id as
    evaluation, coalesce(j.state, case when r.batch is null then 'failed' else 'succeeded' end)
    as state";
const JOINED: &str = "\
    from resources r left join jobs j on j.resource = r.key left join resources \
    e on e.key = r.evaluation";

pub struct NewResource {
    pub collection: Collection,
    pub name: Option<String>,
    pub evaluation: Option<i64>,
    pub request: Value,
    pub metadata: Metadata,
    pub needs: Vec<i64>,
    /// Equal for equal requests.
    pub fingerprint: String,
}

/// The answer to a submission.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Accepted {
    pub id: String,
    /// Null only on a repeated request whose job has been deleted.
    pub job: Option<String>,
}

pub enum Inserted {
    New(i64, String),
    /// An earlier request with the same idempotency key made it.
    Before(Accepted),
}

/// What an earlier request with the same idempotency key made.
struct Earlier {
    id: String,
    job: Option<String>,
    is_same: bool,
}

from_row!(Earlier: id, job, is_same);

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

pub(super) async fn insert(
    on: &mut PgConnection,
    new: &NewResource,
    caller: &Caller,
) -> Result<Inserted> {
    let id = format!("{}-{}", new.collection.singular(), random_text(8));
    let collection = name_of(new.collection);
    let sql = "insert into resources (id, collection, name, evaluation, request, brief,
        idempotency_key, fingerprint) values ($1, $2, $3, $4, $5::json, $6::json, $7, $8) on
        conflict (idempotency_key) do nothing returning key";
    let values = bound![
        &id,
        &collection,
        &new.name,
        new.evaluation,
        json(&new.request)?,
        json(&new.metadata)?,
        &caller.idempotency_key,
        &new.fingerprint
    ];

    if let Some(key) = sqlx::query_scalar_with(sql, values)
        .fetch_optional(&mut *on)
        .await?
    {
        run(
            on,
            "insert into needs select distinct $1, unnest($2::bigint[])",
            bound![key, &new.needs],
        )
        .await?;
        return Ok(Inserted::New(key, id));
    }

    let sql = format!(
        "select r.id, j.id as job, (r.collection, r.fingerprint) = ($2, $3) as is_same {JOINED}
        where r.idempotency_key = $1"
    );
    match row::<Earlier>(
        on,
        &sql,
        bound![&caller.idempotency_key, collection, &new.fingerprint],
    )
    .await?
    {
        Some(Earlier {
            id,
            job,
            is_same: true,
        }) => Ok(Inserted::Before(Accepted { id, job })),
        _ => Err(Problem::new(
            Code::Conflict,
            "this Idempotency-Key was used for a different request",
        )),
    }
}

impl Store {
    /// Makes a result and queues its job, in one commit.
    pub async fn submit(&self, new: NewResource, memory: u64, caller: &Caller) -> Result<Accepted> {
        let mut transaction = self.pool.begin().await?;
        let (key, id) = match insert(&mut transaction, &new, caller).await? {
            Inserted::New(key, id) => (key, id),
            Inserted::Before(accepted) => return Ok(accepted),
        };
        let job = format!("job-{}", random_text(8));
        let submitter = json!({"id": caller.id, "name": caller.name, "role": caller.role});
        let sql = "insert into jobs (id, resource, memory_bytes, submitter) values ($1, $2, $3,
            $4::json)";

        run(
            &mut *transaction,
            sql,
            bound![&job, key, memory as i64, json(&submitter)?],
        )
        .await?;
        announce(&mut transaction).await?;
        transaction.commit().await?;
        Ok(Accepted { id, job: Some(job) })
    }

    pub async fn resource(&self, collection: Collection, id: &str) -> Result<Resource> {
        let found = row(
            &self.pool,
            &format!("{RESOURCE} where id = $1 and collection = $2"),
            bound![id, name_of(collection)],
        )
        .await?;
        found.ok_or_else(|| not_found(collection.singular(), id))
    }

    pub async fn resource_by_key(&self, key: i64) -> Result<Resource> {
        row(
            &self.pool,
            &format!("{RESOURCE} where key = $1"),
            bound![key],
        )
        .await?
        .ok_or_else(|| Problem::new(Code::NotFound, "the result was deleted"))
    }

    async fn field<T: DeserializeOwned>(&self, resource: &Resource, expression: &str) -> Result<T> {
        let sql = sqlx::AssertSqlSafe(format!(
            "select ({expression})::text from resources where key = $1"
        ));
        let text: Option<Option<String>> = sqlx::query_scalar(sql)
            .bind(resource.key)
            .fetch_optional(&self.pool)
            .await?;
        serde_json::from_str(
            &text
                .flatten()
                .ok_or_else(|| not_found("result for", &resource.id))?,
        )
        .map_err(Problem::internal)
    }

    pub async fn request_of<T: DeserializeOwned>(&self, resource: &Resource) -> Result<T> {
        self.field(resource, "request").await
    }

    /// `T` may take only some of the result's fields.
    pub async fn result_of<T: DeserializeOwned>(&self, resource: &Resource) -> Result<T> {
        resource.ready()?;
        self.field(resource, "result").await
    }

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

    /// A job that is still running loses its lease, and stops.
    pub async fn delete(&self, resource: &Resource, caller: &Caller) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        // Workers lock the job before its resource, so this does too.
        run(
            &mut *transaction,
            "select from jobs where resource = $1 for update",
            bound![resource.key],
        )
        .await?;

        let current: Option<Resource> = row(
            &mut *transaction,
            &format!("{RESOURCE} where key = $1 for update"),
            bound![resource.key],
        )
        .await?;
        let current =
            current.ok_or_else(|| not_found(resource.collection.singular(), &resource.id))?;
        let sql = "select r.id from needs n join resources r on r.key = n.resource where n.needed
            = $1 union select 'the release ' || l.name from publications p join releases l on
            l.key = p.release where $1 in (p.evaluation, p.reliabilities)";
        let users: Vec<String> = sqlx::query_scalar(sql)
            .bind(resource.key)
            .fetch_all(&mut *transaction)
            .await?;

        if !users.is_empty() {
            let detail = format!("{} is still needed by {}", resource.id, some_of(&users));
            return Err(Problem::new(Code::InUse, detail));
        }

        let files: Vec<String> = sqlx::query_scalar("select name from files where resource = $1")
            .bind(resource.key)
            .fetch_all(&mut *transaction)
            .await?;
        for table in LAYOUTS.iter().map(|layout| layout.name).chain(["rankings"]) {
            run(
                &mut *transaction,
                &format!("delete from {table} where batch = $1"),
                bound![current.batch],
            )
            .await?;
        }

        run(
            &mut *transaction,
            "delete from resources where key = $1",
            bound![resource.key],
        )
        .await?;
        audit(
            &mut transaction,
            caller,
            "delete",
            &resource.id,
            Value::Null,
        )
        .await?;

        announce(&mut transaction).await?;
        transaction.commit().await?;
        self.discard(files).await;
        Ok(())
    }

    pub async fn file_of(&self, resource: i64, role: &str) -> Result<Option<String>> {
        Ok(
            sqlx::query_scalar("select name from files where resource = $1 and role = $2")
                .bind(resource)
                .bind(role)
                .fetch_optional(&self.pool)
                .await?,
        )
    }

    /// The id and the files' checksums of everything that a result was made from.
    pub async fn inputs_of(&self, resource: &Resource) -> Result<Vec<Input>> {
        let sql = "select r.id as dataset, r.brief->>'kind' as kind, r.result->'files' as files
            from needs n join resources r on r.key = n.needed where n.resource = $1 and
            r.collection = 'datasets' order by r.key";
        rows(&self.pool, sql, bound![resource.key]).await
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
