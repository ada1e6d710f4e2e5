//! The job queue. A worker claims a job in a short transaction, keeps it by renewing a lease, and
//! may write only while the job's attempt number is the one it claimed.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use utoipa::ToSchema;

use super::decoding::{FromRow, as_json, by_name, from_row};
use super::keys::{Caller, audit};
use super::queries::{announce, bound, json, not_found, row, run};
use super::resources::Collection;
use super::{Page, Paging, Store};
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Details, Problem, Result};
use crate::progress::Status;
use crate::service::settings::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Queued,
    Running,
    Succeeded,
    Failed,
    Canceled,
}

impl JobState {
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Job {
    pub id: String,
    pub name: Option<String>,
    pub state: JobState,
    /// The result that it makes is `/v1/{collection}/{result}`.
    pub collection: Collection,
    pub result: String,
    pub progress: Option<Status>,
    pub error: Option<Details>,
    /// Why an attempt was last broken off and the job put back in the queue.
    pub last_error: Option<Details>,
    /// While it is queued after a passing fault: when it will be tried again.
    pub retry_at: Option<DateTime<Utc>>,
    /// How often a worker has taken it.
    pub attempt: i32,
    /// What it is expected to need.
    pub memory_bytes: i64,
    /// What its process took at the most, once it has succeeded.
    pub peak_memory_bytes: Option<i64>,
    pub created_at: DateTime<Utc>,
    pub started_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
}

by_name!(JobState);
as_json!(Status, Details);
from_row!(
    Job: id, name, state, collection, result, progress, error, last_error, retry_at, attempt,
    memory_bytes, peak_memory_bytes, created_at, started_at, finished_at
);

pub struct OpenJobs {
    pub queued: i64,
    pub running: i64,
}

from_row!(OpenJobs: queued, running);

const JOB: &str = "select j.key, j.id, coalesce(j.name, r.name) as name, j.state, r.collection,
    r.id as result, j.progress, j.error, j.attempt, j.last_error, case when j.state = 'queued'
    then j.retry_at end as retry_at, j.memory_bytes, j.peak_memory_bytes, j.created_at,
    j.started_at, j.finished_at from jobs j join resources r on r.key = j.resource";

/// The right to work on a job, for as long as nobody else has claimed it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lease {
    pub id: String,
    pub resource: i64,
    pub attempt: i32,
    pub memory_bytes: u64,
}

impl FromRow for Lease {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            resource: row.try_get("resource")?,
            attempt: row.try_get("attempt")?,
            memory_bytes: row.try_get::<i64, _>("memory_bytes")? as u64,
        })
    }
}

/// How often a job's attempts were broken off so far.
struct Setbacks {
    lost: i32,
    retries: i32,
}

from_row!(Setbacks: lost, retries);

/// How an attempt ended without a result.
pub enum Setback {
    /// Canceled, or its worker is stopping. A job that is still running goes back to the queue.
    Stopped,
    /// Trying again would not help.
    Failed(Problem),
    /// The database or the store was away. It is tried again after a pause, `max_retries` times.
    PassingFault(Problem),
    /// Its process was killed. That counts towards `max_attempts`.
    Died(Problem),
    /// It goes back to the queue with this larger reservation.
    NeedsMemory(u64, Problem),
}

impl Setback {
    pub fn cause(&self) -> Option<&Problem> {
        match self {
            Self::Stopped => None,
            Self::Failed(cause)
            | Self::PassingFault(cause)
            | Self::Died(cause)
            | Self::NeedsMemory(_, cause) => Some(cause),
        }
    }
}

const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(300);

const HELD: &str = "id = $1 and attempt = $2 and state = 'running'";

const DUE: &str = "j.state = 'queued' and (j.retry_at is null or j.retry_at <= now())";
/// For $1 seconds.
const CLAIMED: &str = "update jobs set state = 'running', attempt = attempt + 1, started_at =
    coalesce(started_at, now()), lease_until = now() + make_interval(secs => $1)";
const LEASE: &str = "id, resource, attempt, memory_bytes";

impl Lease {
    /// A name for this attempt alone.
    pub fn owner(&self) -> String {
        format!("{}-{}", self.id, self.attempt)
    }

    /// Locks the job's row until the transaction ends, or fails where the lease is lost.
    pub(super) async fn hold(&self, on: &mut PgConnection) -> Result<()> {
        match run(
            on,
            &format!("select from jobs where {HELD} for update"),
            bound![&self.id, self.attempt],
        )
        .await?
        {
            0 => Err(Problem::new(
                Code::Canceled,
                "the job was canceled, or another worker has taken it",
            )),
            _ => Ok(()),
        }
    }
}

impl Store {
    pub async fn job(&self, id: &str) -> Result<Job> {
        row(&self.pool, &format!("{JOB} where j.id = $1"), bound![id])
            .await?
            .ok_or_else(|| not_found("job", id))
    }

    pub async fn jobs(&self, state: Option<JobState>, paging: Paging) -> Result<Page<Job>> {
        self.page(
            &format!("{JOB} where $1::text is null or j.state = $1"),
            bound![state.map(name_of)],
            paging,
        )
        .await
    }

    pub async fn open_jobs(&self) -> Result<OpenJobs> {
        let sql = "select count(*) filter (where state = 'queued') as queued,
                count(*) filter (where state = 'running') as running
            from jobs where state in ('queued', 'running')";
        let counts = row(&self.pool, sql, bound![]).await?;
        counts.ok_or_else(|| Problem::internal("a count gave no row"))
    }

    pub async fn rename_job(&self, id: &str, name: Option<&str>) -> Result<Job> {
        run(
            &self.pool,
            "update jobs set name = $2 where id = $1",
            bound![id, name],
        )
        .await?;
        self.job(id).await
    }

    /// The job ends at once; its worker finds that out when it next renews the lease. An ended job
    /// stays as it is.
    pub async fn cancel_job(&self, id: &str) -> Result<Job> {
        let mut transaction = self.pool.begin().await?;
        let sql = "update jobs set state = 'canceled', finished_at = now() where id = $1 and
            state in ('queued', 'running')";
        run(&mut *transaction, sql, bound![id]).await?;
        announce(&mut transaction).await?;
        transaction.commit().await?;
        self.job(id).await
    }

    pub async fn delete_job(&self, id: &str, caller: &Caller) -> Result<()> {
        if !self.job(id).await?.state.has_ended() {
            let detail = "this job has not ended; cancel it first";
            return Err(Problem::new(Code::InUse, detail));
        }

        let mut transaction = self.pool.begin().await?;
        run(
            &mut *transaction,
            "delete from jobs where id = $1",
            bound![id],
        )
        .await?;

        audit(
            &mut transaction,
            caller,
            "delete",
            id,
            serde_json::Value::Null,
        )
        .await?;
        Ok(transaction.commit().await?)
    }

    /// Puts jobs whose lease has run out back in the queue, or fails those that have done that too
    /// often.
    pub async fn recover_jobs(&self, max_attempts: i32) -> Result<()> {
        let detail = format!(
            "the job's worker died or fell silent {max_attempts} times while running it; the \
             likeliest cause is too little memory"
        );
        let sql = "update jobs set lost = lost + 1, state = case when lost + 1 >= $1 then
            'failed' else 'queued' end, error = case when lost + 1 >= $1 then $2::json end,
            finished_at = case when lost + 1 >= $1 then now() end where key in (select key from
            jobs where state = 'running' and lease_until < now() for update skip locked)";

        let mut connection = self.pool.acquire().await?;
        if run(
            &mut *connection,
            sql,
            bound![max_attempts, json(&Problem::new(Code::WorkerLost, detail))?],
        )
        .await?
            > 0
        {
            announce(&mut connection).await?;
        }
        Ok(())
    }

    /// Takes the oldest job that this worker could ever run, if it fits in what is free now. Later
    /// jobs wait behind it, so that a large one is not starved.
    pub async fn claim(&self, limit: u64, free: u64, lease: Duration) -> Result<Option<Lease>> {
        let sql = format!(
            "{CLAIMED} where key = (select key from jobs j where {DUE} and memory_bytes <= $2 and
            not exists (select from routine_runs where resource = j.resource) order by key limit
            1 for update skip locked) and memory_bytes <= $3 returning {LEASE}"
        );
        let values = bound![lease.as_secs_f64(), limit as i64, free as i64];
        row(&self.pool, &sql, values).await
    }

    /// Takes a routine's run whose turn it is. Such a job mostly waits for others, so it takes
    /// neither a worker nor memory from them.
    pub async fn claim_run(&self, lease: Duration) -> Result<Option<Lease>> {
        let sql = format!(
            "{CLAIMED} where key = (select j.key from jobs j join routine_runs n on n.resource =
            j.resource where {DUE} and not exists (select from routine_runs before join jobs open
            on open.resource = before.resource where before.routine = n.routine and
            before.resource < n.resource and open.state in ('queued', 'running')) order by j.key
            limit 1 for update of j skip locked) returning {LEASE}"
        );
        row(&self.pool, &sql, bound![lease.as_secs_f64()]).await
    }

    /// Returns whether the lease is still held.
    pub async fn renew(&self, lease: &Lease, length: Duration, status: &Status) -> Result<bool> {
        let sql = format!(
            "update jobs set lease_until = now() + make_interval(secs => $3), progress = $4::json
            where {HELD}"
        );
        Ok(run(
            &self.pool,
            &sql,
            bound![
                &lease.id,
                lease.attempt,
                length.as_secs_f64(),
                json(status)?
            ],
        )
        .await?
            > 0)
    }

    /// Fails the job, or gives it back to the queue. Returns whether it has failed.
    pub async fn give_up(
        &self,
        lease: &Lease,
        setback: Setback,
        settings: &Settings,
    ) -> Result<bool> {
        let mut transaction = self.pool.begin().await?;
        let sql = format!("select lost, retries from jobs where {HELD} for update");
        let counts = row(&mut *transaction, &sql, bound![&lease.id, lease.attempt]).await?;
        let Some(Setbacks {
            mut lost,
            mut retries,
        }) = counts
        else {
            return Ok(false);
        };

        let mut memory_bytes = lease.memory_bytes;
        let mut pause = None;
        let has_failed = match &setback {
            Setback::Stopped => false,
            Setback::Failed(_) => true,
            Setback::PassingFault(_) => {
                let doubled = settings
                    .first_retry_pause()
                    .saturating_mul(1 << retries.min(30));
                pause = Some(doubled.min(LONGEST_RETRY_PAUSE).as_secs_f64());
                retries += 1;
                retries > settings.max_retries
            }
            Setback::Died(_) => {
                lost += 1;
                lost >= settings.max_attempts
            }
            Setback::NeedsMemory(bytes, _) => {
                memory_bytes = memory_bytes.max(*bytes);
                false
            }
        };

        let cause = setback.cause().map(json).transpose()?;
        if has_failed {
            let sql = "update jobs set state = 'failed', error = $2::json, finished_at = now()
                where id = $1";
            run(&mut *transaction, sql, bound![&lease.id, cause]).await?;
        } else {
            let sql = "update jobs set state = 'queued', last_error = coalesce($2::json,
                last_error), lost = $3, retries = $4, retry_at = now() + make_interval(secs =>
                $5), memory_bytes = $6 where id = $1";
            run(
                &mut *transaction,
                sql,
                bound![&lease.id, cause, lost, retries, pause, memory_bytes as i64],
            )
            .await?;
        }

        announce(&mut transaction).await?;
        transaction.commit().await?;
        Ok(has_failed)
    }

    /// Makes a stored file the job's result's, in place of any that had the role.
    pub async fn attach(
        &self,
        lease: &Lease,
        role: &str,
        name: &str,
        fingerprint: Option<&str>,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        lease.hold(&mut transaction).await?;
        let sql = "delete from files where resource = $1 and role = $2 returning name";
        let replaced = sqlx::query_scalar(sql)
            .bind(lease.resource)
            .bind(role)
            .fetch_all(&mut *transaction)
            .await?;

        run(
            &mut *transaction,
            "insert into files values ($1, $2, $3, $4)",
            bound![lease.resource, role, name, fingerprint],
        )
        .await?;
        transaction.commit().await?;
        self.discard(replaced).await;
        Ok(())
    }

    /// Shares the newest file with this fingerprint, if there is one, and returns its name.
    pub async fn share(
        &self,
        lease: &Lease,
        role: &str,
        fingerprint: &str,
    ) -> Result<Option<String>> {
        let mut transaction = self.pool.begin().await?;
        lease.hold(&mut transaction).await?;
        // The lock keeps the file's last owner from being deleted before this commits.
        let sql = "insert into files select $1, $2, name, fingerprint from files where
            fingerprint = $3 order by resource desc limit 1 for share on conflict (resource,
            role) do update set name = excluded.name returning name";
        let name = sqlx::query_scalar(sql)
            .bind(lease.resource)
            .bind(role)
            .bind(fingerprint)
            .fetch_optional(&mut *transaction)
            .await?;
        transaction.commit().await?;
        Ok(name)
    }

    /// Lets go of the files of jobs that ended without a result.
    pub async fn release_abandoned_files(&self) -> Result<()> {
        let sql = "delete from files f using resources r where r.key = f.resource and r.batch is
            null and not exists (select from jobs j where j.resource = r.key and j.state not in
            ('failed', 'canceled')) returning f.name";
        self.discard(sqlx::query_scalar(sql).fetch_all(&self.pool).await?)
            .await;
        Ok(())
    }
}
