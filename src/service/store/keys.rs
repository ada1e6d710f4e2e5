//! Keys, the console's sessions, and the audit log. Only hashes of secrets are stored.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use utoipa::ToSchema;

use super::decoding::{FromRow, as_json, by_name, from_row};
use super::queries::{bound, json, not_found, row, run};
use super::{Page, Paging, Store};
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result};
use crate::service::digests::random_text;

/// Each may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Published releases and their predictions.
    Portal,
    /// Data, jobs and results.
    Analyst,
    /// Also publishing, keys and the audit log.
    Admin,
}

/// Who is asking.
#[derive(Clone, Deserialize)]
pub struct Caller {
    pub id: String,
    pub name: String,
    pub role: Role,
    /// The request's Idempotency-Key, made this caller's own.
    pub idempotency_key: Option<String>,
}

impl Caller {
    /// The service itself.
    pub fn system() -> Self {
        Self {
            id: "system".into(),
            name: "system".into(),
            role: Role::Admin,
            idempotency_key: None,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Key {
    pub id: String,
    pub name: String,
    pub role: Role,
    pub created_at: DateTime<Utc>,
    pub expires_at: Option<DateTime<Utc>>,
    pub revoked_at: Option<DateTime<Utc>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyRequest {
    pub name: String,
    pub role: Role,
    #[serde(default)]
    pub expires_at: Option<DateTime<Utc>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub at: DateTime<Utc>,
    /// The id of the key that acted, and its name then.
    pub actor: String,
    pub actor_name: String,
    /// `upload`, `delete`, `publish`, `roll_back`, `show_reliabilities`, `save_routine`, `submit_run`, `discard_run`,
    /// `create_key`, `rename_key` or `revoke_key`.
    pub action: String,
    pub target: String,
    pub detail: Value,
}

by_name!(Role);
as_json!(Caller);
from_row!(Key: id, name, role, created_at, expires_at, revoked_at);
from_row!(AuditEntry: at, actor, actor_name, action, target, detail);

impl FromRow for Caller {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            name: row.try_get("name")?,
            role: row.try_get("role")?,
            idempotency_key: None,
        })
    }
}

const KEY: &str = "key, id, name, role, created_at, expires_at, revoked_at";
const VALID: &str = "k.revoked_at is null and (k.expires_at is null or k.expires_at > now())";

/// Generated secrets have 192 random bits, so a fast hash is enough.
fn hash(secret: &str) -> Vec<u8> {
    Sha256::digest(secret).to_vec()
}

pub fn new_secret() -> String {
    format!("hs_{}", random_text(24))
}

pub(super) async fn audit(
    on: &mut PgConnection,
    caller: &Caller,
    action: &str,
    target: &str,
    detail: Value,
) -> Result<()> {
    let sql = "insert into audit (actor, actor_name, action, target, detail) values ($1, $2, $3,
        $4, $5::json)";
    run(
        on,
        sql,
        bound![&caller.id, &caller.name, action, target, json(&detail)?],
    )
    .await
    .map(drop)
}

impl Store {
    pub async fn authenticate(&self, secret: &str) -> Result<Option<Caller>> {
        row(
            &self.pool,
            &format!("select id, name, role from keys k where hash = $1 and {VALID}"),
            bound![hash(secret)],
        )
        .await
    }

    pub async fn has_keys(&self) -> Result<bool> {
        Ok(run(&self.pool, "select from keys limit 1", bound![]).await? > 0)
    }

    /// `None` where the secret, or the caller's idempotency key, is already known: a revoked key
    /// stays revoked.
    pub async fn add_key(
        &self,
        request: &KeyRequest,
        secret: &str,
        caller: &Caller,
    ) -> Result<Option<Key>> {
        let mut transaction = self.pool.begin().await?;
        let sql = format!(
            "insert into keys (id, name, role, hash, expires_at, idempotency_key) values ($1, $2,
            $3, $4, $5, $6) on conflict do nothing returning {KEY}"
        );
        let values = bound![
            format!("key-{}", random_text(8)),
            &request.name,
            name_of(request.role),
            hash(secret),
            request.expires_at,
            &caller.idempotency_key
        ];

        let key: Option<Key> = row(&mut *transaction, &sql, values).await?;
        if let Some(key) = &key {
            audit(
                &mut transaction,
                caller,
                "create_key",
                &key.id,
                json!({"name": key.name, "role": key.role, "expires_at": key.expires_at}),
            )
            .await?;
        }
        transaction.commit().await?;
        Ok(key)
    }

    pub async fn keys(&self, paging: Paging) -> Result<Page<Key>> {
        self.page(&format!("select {KEY} from keys"), bound![], paging)
            .await
    }

    pub async fn rename_key(&self, id: &str, name: &str, caller: &Caller) -> Result<Key> {
        let mut transaction = self.pool.begin().await?;
        let key = row(
            &mut *transaction,
            &format!("update keys set name = $2 where id = $1 returning {KEY}"),
            bound![id, name],
        )
        .await?;
        let key = key.ok_or_else(|| not_found("key", id))?;

        audit(
            &mut transaction,
            caller,
            "rename_key",
            id,
            json!({"name": name}),
        )
        .await?;
        transaction.commit().await?;
        Ok(key)
    }

    pub async fn revoke_key(&self, id: &str, caller: &Caller) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let sql = sqlx::AssertSqlSafe(format!(
            "select id from keys k where role = 'admin' and {VALID} order by key for update"
        ));
        let admins: Vec<String> = sqlx::query_scalar(sql).fetch_all(&mut *transaction).await?;
        if admins == [id] {
            let detail = "this is the last admin key; make another first";
            return Err(Problem::new(Code::InUse, detail));
        }

        if run(
            &mut *transaction,
            "update keys set revoked_at = coalesce(revoked_at, now()) where id = $1",
            bound![id],
        )
        .await?
            == 0
        {
            return Err(not_found("key", id));
        }
        audit(&mut transaction, caller, "revoke_key", id, Value::Null).await?;
        Ok(transaction.commit().await?)
    }

    pub async fn audit_log(&self, paging: Paging) -> Result<Page<AuditEntry>> {
        self.page(
            "select key, at, actor, actor_name, action, target, detail from audit",
            bound![],
            paging,
        )
        .await
    }

    /// Starts a session of twelve hours, or makes a link that starts one once. Returns its secret.
    pub async fn start_session(&self, caller: &Caller, is_link: bool) -> Result<String> {
        let secret = new_secret();
        run(
            &self.pool,
            "delete from sessions where expires_at < now()",
            bound![],
        )
        .await?;
        let sql = "insert into sessions select $1, key, $3, now() + interval '12 hours' from keys
            where id = $2";
        run(&self.pool, sql, bound![hash(&secret), &caller.id, is_link])
            .await
            .map(|_| secret)
    }

    pub async fn session(&self, secret: &str) -> Result<Option<Caller>> {
        let sql = format!(
            "select id, name, role from sessions s join keys k on k.key = owner where s.hash = $1
            and not is_link and s.expires_at > now() and {VALID}"
        );
        row(&self.pool, &sql, bound![hash(secret)]).await
    }

    /// Ends a session or uses up a link, and returns whose it was.
    pub async fn end_session(&self, secret: &str, is_link: bool) -> Result<Option<Caller>> {
        let sql = format!(
            "delete from sessions s using keys k where k.key = owner and s.hash = $1 and is_link
            = $2 and s.expires_at > now() and {VALID} returning id, name, role"
        );
        row(&self.pool, &sql, bound![hash(secret), is_link]).await
    }
}
