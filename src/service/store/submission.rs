//! Making a dataset or a result, once for each idempotency key.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::PgConnection;
use utoipa::ToSchema;

use super::Store;
use super::decoding::from_row;
use super::keys::Caller;
use super::metadata::Metadata;
use super::queries::{announce, bound, json, row, run};
use super::resources::{Collection, JOINED};
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result};
use crate::service::digests::random_text;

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

pub(super) async fn insert(
    on: &mut PgConnection,
    new: &NewResource,
    idempotency_key: Option<&str>,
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
        idempotency_key,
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
        bound![idempotency_key, collection, &new.fingerprint],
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

/// Returns the job's id.
pub(super) async fn queue(
    on: &mut PgConnection,
    resource: i64,
    memory: u64,
    caller: &Caller,
) -> Result<String> {
    let job = format!("job-{}", random_text(8));
    let submitter = json!({"id": caller.id, "name": caller.name, "role": caller.role});
    let sql = "insert into jobs (id, resource, memory_bytes, submitter) values ($1, $2, $3,
        $4::json)";
    let values = bound![&job, resource, memory as i64, json(&submitter)?];
    run(&mut *on, sql, values).await?;
    announce(on).await?;
    Ok(job)
}

impl Store {
    /// Makes a result and queues its job, in one commit.
    pub async fn submit(&self, new: NewResource, memory: u64, caller: &Caller) -> Result<Accepted> {
        let mut transaction = self.pool.begin().await?;
        let (key, id) =
            match insert(&mut transaction, &new, caller.idempotency_key.as_deref()).await? {
                Inserted::New(key, id) => (key, id),
                Inserted::Before(accepted) => return Ok(accepted),
            };
        let job = queue(&mut transaction, key, memory, caller).await?;
        transaction.commit().await?;
        Ok(Accepted { id, job: Some(job) })
    }
}
