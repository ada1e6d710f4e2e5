//! Routines: settings under a name, and the datasets that the next run starts from.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::PgConnection;
use utoipa::ToSchema;

use super::decoding::{as_json, from_row};
use super::keys::{Caller, Role, audit};
use super::queries::{bound, json, not_found, row, run};
use super::{Page, Paging, Store};
use crate::problem::{Code, Problem, Result, some_of};

/// Datasets, by their ids. The fields' names are a stored format.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RoutineData {
    pub pedigree: Option<String>,
    pub phenotypes: String,
    /// One for each chip.
    pub genotypes: Vec<String>,
    /// Whether their chips differ, so that they are imputed to the first one's.
    pub impute: bool,
}

impl RoutineData {
    pub fn ids(&self) -> Vec<&str> {
        let tables = self.pedigree.iter().chain([&self.phenotypes]);
        Vec::from_iter(tables.chain(&self.genotypes).map(String::as_str))
    }
}

pub struct StoredRoutine {
    pub key: i64,
    pub name: String,
    pub settings: Value,
    pub revision: i32,
    pub approved: bool,
    pub data: RoutineData,
    pub known_datasets: Vec<String>,
}

as_json!(RoutineData);
from_row!(StoredRoutine: key, name, settings, revision, approved, data, known_datasets);

/// Settings on their way to being saved.
pub struct NewRoutine<'a> {
    pub settings: Value,
    /// `None` leaves a routine's data as they are, even if a run has just changed them.
    pub data: Option<&'a RoutineData>,
}

/// Whatever changes a routine's data or its runs takes this lock first.
pub(super) async fn lock_routine(on: &mut PgConnection, key: i64) -> Result<StoredRoutine> {
    let sql = "select * from routines where key = $1 for no key update";
    let found = row(on, sql, bound![key]).await?;
    found.ok_or_else(|| Problem::new(Code::NotFound, "the routine was just deleted"))
}

/// Also keeps the datasets from being deleted, and any of allele frequencies.
pub(super) async fn set_data(
    on: &mut PgConnection,
    routine: i64,
    data: &RoutineData,
) -> Result<()> {
    let ids = data.ids();
    let sql = "update routines set data = $2::json, known_datasets = array(select distinct
        unnest(known_datasets || $3)) where key = $1";
    run(&mut *on, sql, bound![routine, json(data)?, &ids]).await?;

    let sql = "delete from routine_needs where routine = $1";
    run(&mut *on, sql, bound![routine]).await?;
    let sql = "insert into routine_needs select $1, key from resources where id = any($2) or id =
        (select settings #>> '{request, method, allele_frequencies, dataset}' from routines where
        key = $1)";
    run(on, sql, bound![routine, &ids]).await.map(drop)
}

/// `what` cannot be done under a run that is open or held.
async fn check_settled(on: &mut PgConnection, routine: i64, what: &str) -> Result<()> {
    let sql = "select r.id from routine_runs n join resources r on r.key = n.resource left join
        jobs j on j.resource = r.key where n.routine = $1 and (n.outcome = 'held' or j.state in
        ('queued', 'running')) order by r.key";
    let runs: Vec<String> = sqlx::query_scalar(sql).bind(routine).fetch_all(on).await?;
    if runs.is_empty() {
        return Ok(());
    }
    let detail = format!(
        "{what} only once these runs have ended, and are published or discarded: {}",
        some_of(&runs)
    );
    Err(Problem::new(Code::InUse, detail))
}

impl Store {
    pub async fn find_routine(&self, name: &str) -> Result<Option<StoredRoutine>> {
        let sql = "select * from routines where name = $1";
        row(&self.pool, sql, bound![name]).await
    }

    pub async fn routine(&self, name: &str) -> Result<StoredRoutine> {
        let found = self.find_routine(name).await?;
        found.ok_or_else(|| not_found("routine", name))
    }

    pub async fn routines(&self, paging: Paging) -> Result<Page<StoredRoutine>> {
        self.page("select * from routines", bound![], paging).await
    }

    /// Saving the same settings again leaves an admin's approval standing.
    pub async fn save_routine(
        &self,
        name: &str,
        new: NewRoutine<'_>,
        caller: &Caller,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let sql = "insert into routines (name, settings, approved, data, known_datasets) values
            ($1, $2::json, $3, $4::json, '{}') on conflict (name) do update set settings =
            excluded.settings, revision = routines.revision + 1, approved = $3 or
            (routines.approved and not $5 and routines.settings::text = $2::json::text) returning
            key";
        let key: i64 = sqlx::query_scalar(sql)
            .bind(name)
            .bind(json(&new.settings)?)
            .bind(caller.role == Role::Admin)
            .bind(json(&new.data)?)
            .bind(new.data.is_some())
            .fetch_one(&mut *transaction)
            .await?;

        let data = match new.data {
            Some(data) => {
                let what = "a routine's datasets can be replaced";
                check_settled(&mut transaction, key, what).await?;
                data.clone()
            }
            None => lock_routine(&mut transaction, key).await?.data,
        };
        set_data(&mut transaction, key, &data).await?;
        audit(&mut transaction, caller, "save_routine", name, new.settings).await?;
        Ok(transaction.commit().await?)
    }

    /// With its runs and their exports. Its datasets, its evaluations and its release stay.
    pub async fn delete_routine(&self, name: &str, caller: &Caller) -> Result<()> {
        let routine = self.routine(name).await?.key;
        self.clear_runs().await?;
        let mut transaction = self.pool.begin().await?;
        lock_routine(&mut transaction, routine).await?;
        check_settled(&mut transaction, routine, "a routine can be deleted").await?;

        const RUNS: &str = "(select resource from routine_runs where routine = $1)";
        let sql = format!("select name from files where resource in {RUNS}");
        let files = sqlx::query_scalar(sqlx::AssertSqlSafe(sql))
            .bind(routine)
            .fetch_all(&mut *transaction)
            .await?;
        for sql in [
            &format!(
                "delete from findings where batch in (select batch from resources where key in {RUNS})"
            ),
            &format!("delete from resources where key in {RUNS}"),
            "delete from routines where key = $1",
        ] {
            run(&mut *transaction, sql, bound![routine]).await?;
        }

        let detail = json!({"kind": "routine"});
        audit(&mut transaction, caller, "delete", name, detail).await?;
        transaction.commit().await?;
        self.discard(files).await;
        Ok(())
    }
}
