//! A routine's runs. A run's data count from the commit that ends its job, whether it is published
//! or held, and the next run builds on them. So only the latest can be discarded.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::PgConnection;
use sqlx::postgres::PgRow;
use utoipa::ToSchema;

use super::decoding::{FromRow, as_json, by_name, from_row};
use super::jobs::Lease;
use super::keys::{Caller, audit};
use super::listing::{LISTED, Listed};
use super::queries::{announce, bound, json, not_found, row, run};
use super::releases::{NewVersion, add_version};
use super::resources::{JOINED, RESOURCE, Resource, role};
use super::routines::{RoutineData, lock_routine, set_data};
use super::submission::{Accepted, Inserted, NewResource, insert, queue};
use super::{Page, Paging, Store};
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result, some_of};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RunOutcome {
    Published,
    /// It waits for an admin to publish or discard it.
    Held,
    /// With its changes to the data.
    Discarded,
    /// It was held, and a later run, which has its data, was published.
    Superseded,
}

/// What may still change about a run once its job has ended.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Standing {
    pub routine: String,
    /// Null until its job has succeeded.
    pub outcome: Option<RunOutcome>,
    /// Of the release, where it was published.
    pub version: Option<i32>,
    pub decided_at: Option<DateTime<Utc>>,
    /// The name of the key that published or discarded it.
    pub decided_by: Option<String>,
    /// Whether its evaluation and its exports have been deleted.
    pub cleared: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ListedRun {
    #[serde(flatten)]
    pub listed: Listed,
    #[serde(flatten)]
    pub standing: Standing,
}

/// A routine as a run found it. The fields' names are a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct RunPlan {
    pub settings: Value,
    pub revision: i32,
    pub approved: bool,
    pub data: RoutineData,
}

pub struct StoredRun {
    pub routine: i64,
    pub plan: Option<RunPlan>,
    pub outcome: Option<RunOutcome>,
    pub submitter: Option<Caller>,
}

by_name!(RunOutcome);
as_json!(RunPlan);
from_row!(Standing: routine, outcome, version, decided_at, decided_by, cleared);
from_row!(StoredRun: routine, plan, outcome, submitter);

impl FromRow for ListedRun {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            listed: Listed::from_row(row)?,
            standing: Standing::from_row(row)?,
        })
    }
}

const STANDING: &str = "t.name as routine, n.outcome, n.version, n.decided_at, n.decided_by,
    n.outcome is not null and n.evaluation is null as cleared";
const OF_ROUTINE: &str =
    "join routine_runs n on n.resource = r.key join routines t on t.key = n.routine";

/// A file that a run was sent, which is in the store.
pub struct SentFile {
    pub role: String,
    pub name: String,
}

/// The publishing of a run.
pub struct Release<'a> {
    pub name: &'a str,
    pub version: NewVersion,
    pub by: &'a Caller,
}

pub struct RunEnding<'a> {
    pub data: &'a RoutineData,
    pub evaluation: i64,
    /// `None` holds it.
    pub release: Option<Release<'a>>,
}

async fn stored_run(on: &mut PgConnection, resource: i64) -> Result<StoredRun> {
    let sql = "select routine, plan, outcome, submitter from routine_runs left join jobs using
        (resource) where resource = $1";
    let found = row(on, sql, bound![resource]).await?;
    found.ok_or_else(|| Problem::new(Code::NotFound, "the run was just deleted"))
}

/// The run, read again under its routine's lock.
async fn lock_run(on: &mut PgConnection, resource: i64) -> Result<StoredRun> {
    let routine = stored_run(on, resource).await?.routine;
    lock_routine(on, routine).await?;
    stored_run(on, resource).await
}

async fn decide(
    on: &mut PgConnection,
    resource: i64,
    outcome: RunOutcome,
    by: &Caller,
) -> Result<()> {
    let sql = "update routine_runs set outcome = $2, decided_at = now(), decided_by = $3 where
        resource = $1";
    run(&mut *on, sql, bound![resource, name_of(outcome), &by.name]).await?;
    announce(on).await
}

async fn publish(on: &mut PgConnection, resource: i64, release: Release<'_>) -> Result<()> {
    let version = add_version(on, release.name, &release.version, release.by).await?;
    decide(on, resource, RunOutcome::Published, release.by).await?;
    let sql = "update routine_runs set version = $2 where resource = $1";
    run(&mut *on, sql, bound![resource, version]).await?;

    let sql = "update routine_runs set outcome = 'superseded', decided_at = now() where outcome =
        'held' and resource < $1 and routine = (select routine from routine_runs where resource =
        $1)";
    run(on, sql, bound![resource]).await.map(drop)
}

pub(super) async fn end_run(
    on: &mut PgConnection,
    resource: i64,
    ending: RunEnding<'_>,
) -> Result<()> {
    let routine = lock_run(on, resource).await?.routine;
    set_data(on, routine, ending.data).await?;
    let sql = "update routine_runs set outcome = 'held', evaluation = $2 where resource = $1";
    run(&mut *on, sql, bound![resource, ending.evaluation]).await?;
    match ending.release {
        Some(release) => publish(on, resource, release).await,
        None => Ok(()),
    }
}

/// Returns whether it is held. One that has the wanted outcome already is no error.
fn is_to_decide(run: &StoredRun, wanted: RunOutcome) -> Result<bool> {
    let state = match run.outcome {
        Some(RunOutcome::Held) => return Ok(true),
        Some(outcome) if outcome == wanted => return Ok(false),
        Some(outcome) => format!("it was {}", name_of(outcome)),
        None => "its job has not succeeded".into(),
    };
    let detail = format!("only a held run can be {}, but {state}", name_of(wanted));
    Err(Problem::new(Code::Conflict, detail))
}

impl Store {
    /// Makes a run with its files, and queues its job, in one commit.
    pub async fn submit_run(
        &self,
        routine: i64,
        new: NewResource,
        files: &[SentFile],
        caller: &Caller,
    ) -> Result<Accepted> {
        let mut transaction = self.pool.begin().await?;
        // Under the lock, runs are committed in the order of their keys, which is their turn.
        let name = lock_routine(&mut transaction, routine).await?.name;
        let (key, id) =
            match insert(&mut transaction, &new, caller.idempotency_key.as_deref()).await? {
                Inserted::New(key, id) => (key, id),
                Inserted::Before(accepted) => return Ok(accepted),
            };

        let sql = "insert into routine_runs (resource, routine) values ($1, $2)";
        run(&mut *transaction, sql, bound![key, routine]).await?;
        for file in files {
            let sql = "insert into files values ($1, $2, $3)";
            run(&mut *transaction, sql, bound![key, &file.role, &file.name]).await?;
        }
        let job = queue(&mut transaction, key, 0, caller).await?;
        audit(
            &mut transaction,
            caller,
            "submit_run",
            &name,
            json!({"run": id}),
        )
        .await?;
        transaction.commit().await?;
        Ok(Accepted { id, job: Some(job) })
    }

    pub async fn stored_run(&self, run: &Resource) -> Result<StoredRun> {
        stored_run(&mut *self.pool.acquire().await?, run.key).await
    }

    /// The first attempt notes the routine as it is, and later ones go on with that.
    pub async fn begin_run(&self, lease: &Lease) -> Result<RunPlan> {
        let mut transaction = self.pool.begin().await?;
        lease.hold(&mut transaction).await?;
        let stored = lock_run(&mut transaction, lease.resource).await?;
        if let Some(plan) = stored.plan {
            return Ok(plan);
        }

        let routine = lock_routine(&mut transaction, stored.routine).await?;
        let plan = RunPlan {
            settings: routine.settings,
            revision: routine.revision,
            approved: routine.approved,
            data: routine.data,
        };
        let sql = "update routine_runs set plan = $2::json where resource = $1";
        run(&mut *transaction, sql, bound![lease.resource, json(&plan)?]).await?;
        let sql = "insert into needs select $1, needed from routine_needs where routine = $2";
        run(&mut *transaction, sql, bound![lease.resource, routine.key]).await?;
        transaction.commit().await?;
        Ok(plan)
    }

    /// What a step has made, by the step's idempotency key.
    pub async fn made_by_step(&self, idempotency_key: &str) -> Result<Option<Resource>> {
        let sql = format!("{RESOURCE} where idempotency_key = $1");
        row(&self.pool, &sql, bound![idempotency_key]).await
    }

    /// Keeps what a step has made from being deleted. A run that gets on starts its count of lost
    /// attempts anew.
    pub async fn note_step(&self, lease: &Lease, made: &Resource) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        lease.hold(&mut transaction).await?;
        let sql = "insert into needs values ($1, $2) on conflict do nothing";
        if run(&mut *transaction, sql, bound![lease.resource, made.key]).await? > 0 {
            let sql = "update jobs set lost = 0 where id = $1";
            run(&mut *transaction, sql, bound![&lease.id]).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Gives a step's result one more file, unless an earlier attempt has.
    pub async fn add_file(&self, made: &Resource, role: &str, name: String) -> Result<()> {
        let sql = "insert into files values ($1, $2, $3) on conflict do nothing";
        run(&self.pool, sql, bound![made.key, role, &name]).await?;
        self.discard(vec![name]).await;
        Ok(())
    }

    /// The evaluation to start from: the routine's latest, and a published one before a held one.
    pub async fn latest_start(&self, routine: i64) -> Result<Option<String>> {
        let sql = "select r.id from routine_runs n join resources r on r.key = n.evaluation join
            files f on f.resource = r.key and f.role = $2 where n.routine = $1 and n.outcome in
            ('published', 'held') order by n.outcome = 'published' desc, n.resource desc limit 1";
        Ok(sqlx::query_scalar(sql)
            .bind(routine)
            .bind(role::START)
            .fetch_optional(&self.pool)
            .await?)
    }

    /// Oldest first.
    pub async fn held_runs(&self, routine: i64) -> Result<Vec<String>> {
        let sql = "select r.id from routine_runs n join resources r on r.key = n.resource where
            n.routine = $1 and n.outcome = 'held' order by r.key";
        Ok(sqlx::query_scalar(sql)
            .bind(routine)
            .fetch_all(&self.pool)
            .await?)
    }

    pub async fn standing_of(&self, id: &str) -> Result<Standing> {
        let sql = format!("select {STANDING} from resources r {OF_ROUTINE} where r.id = $1");
        let found = row(&self.pool, &sql, bound![id]).await?;
        found.ok_or_else(|| not_found("run", id))
    }

    pub async fn runs(&self, routine: i64, paging: Paging) -> Result<Page<ListedRun>> {
        let sql = format!("{LISTED}, {STANDING} {JOINED} {OF_ROUTINE} where t.key = $1");
        self.page(&sql, bound![routine], paging).await
    }

    /// This also approves the settings that the run had, if the routine still has them.
    pub async fn publish_run(&self, held: &Resource, release: Release<'_>) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let stored = lock_run(&mut transaction, held.key).await?;
        if !is_to_decide(&stored, RunOutcome::Published)? {
            return Ok(());
        }

        publish(&mut transaction, held.key, release).await?;
        let sql = "update routines set approved = true where key = $1 and revision = $2";
        let revision = stored.plan.map(|plan| plan.revision);
        run(&mut *transaction, sql, bound![stored.routine, revision]).await?;
        Ok(transaction.commit().await?)
    }

    /// Gives the routine back the data that the run started from.
    pub async fn discard_run(&self, held: &Resource, caller: &Caller) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let stored = lock_run(&mut transaction, held.key).await?;
        if !is_to_decide(&stored, RunOutcome::Discarded)? {
            return Ok(());
        }

        let sql = "select r.id from routine_runs n join resources r on r.key = n.resource left
            join jobs j on j.resource = r.key where n.routine = $1 and r.key > $2 and n.plan is
            not null and (n.outcome = 'held' or j.state in ('queued', 'running')) order by r.key";
        let later: Vec<String> = sqlx::query_scalar(sql)
            .bind(stored.routine)
            .bind(held.key)
            .fetch_all(&mut *transaction)
            .await?;
        if !later.is_empty() {
            let detail = format!(
                "later runs build on this one's data; cancel or discard them first: {}",
                some_of(&later)
            );
            return Err(Problem::new(Code::InUse, detail));
        }

        let plan = stored
            .plan
            .ok_or_else(|| Problem::internal("a held run has no plan"))?;
        set_data(&mut transaction, stored.routine, &plan.data).await?;
        decide(&mut transaction, held.key, RunOutcome::Discarded, caller).await?;
        audit(
            &mut transaction,
            caller,
            "discard_run",
            &held.id,
            Value::Null,
        )
        .await?;
        Ok(transaction.commit().await?)
    }
}

impl StoredRun {
    pub fn is_to_publish(&self) -> Result<bool> {
        is_to_decide(self, RunOutcome::Published)
    }
}
