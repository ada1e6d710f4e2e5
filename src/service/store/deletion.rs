//! Deleting a dataset or result that nothing needs, with its rows and its files.

use serde_json::Value;

use super::Store;
use super::keys::{Caller, audit};
use super::queries::{announce, bound, not_found, row, run};
use super::resources::{RESOURCE, Resource};
use crate::formats::results::LAYOUTS;
use crate::problem::{Code, Problem, Result, some_of};

impl Store {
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
            l.key = p.release where $1 in (p.evaluation, p.reliabilities) union select 'the
            routine ' || name from routines where key in (select routine from routine_needs where
            needed = $1 union select routine from routine_runs n left join jobs j using (resource)
            where resource = $1 and (outcome = 'held' or j.state in ('queued', 'running')))";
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
}
