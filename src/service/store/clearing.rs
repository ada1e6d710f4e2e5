//! What routines' runs no longer need. With `keep` from the routine's settings:
//!
//! - A run that failed, or was canceled, discarded or superseded, loses all that it made.
//! - Held runs before the newest `keep` lose their results, but not their data.
//! - Published runs before the newest `keep` lose their evaluation's genomic matrices.
//!
//! A run's own report stays, and so does whatever anything else still needs.

use super::Store;
use super::keys::Caller;
use super::queries::{bound, rows, run};
use super::resources::{RESOURCE, Resource, role};
use crate::problem::{Code, Result};

/// `is_old` among the runs of its routine that have its outcome.
const RUNS: &str = "with runs as (select r.key, r.id, n.outcome, n.evaluation, coalesce(j.state
    in ('queued', 'running'), false) as is_open, row_number() over (partition by n.routine,
    n.outcome order by r.key desc) > (t.settings->>'keep')::bigint as is_old from routine_runs n
    join routines t on t.key = n.routine join resources r on r.key = n.resource left join jobs j
    on j.resource = r.key)";

/// Of a run, and of a resource `made` that it made or needs.
const IS_DISPENSABLE: &str = "not is_open and (outcome is distinct from 'held' or (is_old and
    made.collection <> 'datasets'))";

impl Store {
    pub async fn clear_runs(&self) -> Result<()> {
        let sql = format!(
            "{RUNS} delete from needs using runs, resources made where needs.resource = runs.key
            and needs.needed = made.key and {IS_DISPENSABLE}"
        );
        run(&self.pool, &sql, bound![]).await?;

        // What goes in one round may be all that kept another.
        while self.delete_unneeded().await? > 0 {}
        self.delete_files_of_runs().await
    }

    async fn delete_unneeded(&self) -> Result<usize> {
        let sql = format!(
            "{RUNS} {RESOURCE} where key in (select made.key from runs join resources made on
            split_part(made.idempotency_key, '/', 1) = runs.id where outcome is distinct from
            'published' and {IS_DISPENSABLE}) and key not in (select needed from needs union all
            select needed from routine_needs union all select evaluation from publications union
            all select reliabilities from publications where reliabilities is not null)"
        );
        let mut deleted = 0;
        for made in rows::<Resource>(&self.pool, &sql, bound![]).await? {
            match self.delete(&made, &Caller::system()).await {
                Ok(()) => deleted += 1,
                // Another process was quicker, or something has just come to need it.
                Err(problem) if matches!(problem.code, Code::NotFound | Code::InUse) => {}
                Err(problem) => return Err(problem),
            }
        }
        Ok(deleted)
    }

    /// The exports of cleared runs, and the matrices of old published ones.
    async fn delete_files_of_runs(&self) -> Result<()> {
        let sql = format!(
            "{RUNS}, old as (select evaluation from runs where outcome = 'published' and is_old
            and exists (select from files where resource = runs.evaluation and role = $1) and
            not exists (select from publications p where p.evaluation = runs.evaluation and
            p.rolled_back_at is null and not exists (select from publications later where
            later.release = p.release and later.version > p.version and later.rolled_back_at is
            null and later.publish_at <= now())) and not exists (select from resources r join
            jobs j on j.resource = r.key where r.evaluation = runs.evaluation and j.state in
            ('queued', 'running'))) delete from files where resource in (select key from runs
            where outcome is not null and evaluation is null) or (role = any($2) and resource in
            (select key from resources, old where old.evaluation in (resources.key,
            resources.evaluation))) returning name"
        );
        let matrices = [
            role::RELATIONSHIPS,
            role::REFERENCE,
            role::START,
            role::ERROR_VARIANCES,
        ];
        let files = sqlx::query_scalar(sqlx::AssertSqlSafe(sql))
            .bind(role::PEDIGREE)
            .bind(matrices)
            .fetch_all(&self.pool)
            .await?;
        self.discard(files).await;
        Ok(())
    }
}
