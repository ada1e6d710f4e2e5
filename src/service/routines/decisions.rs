//! What is done with a run once its job has ended.

use super::conductor::{RunResult, SavedFile};
use super::settings::{RoutineSettings, within};
use super::submit::RunRequest;
use crate::formats::stored::SavedExport;
use crate::problem::{Code, Problem, Result, excerpt};
use crate::service::App;
use crate::service::store::keys::Caller;
use crate::service::store::resources::{Collection, Resource};
use crate::service::store::runs::Release;

fn cleared() -> Problem {
    let detail = "this run's results have been cleared; a later run has its data, unless it was \
        discarded";
    Problem::new(Code::NotReady, detail)
}

impl App {
    pub async fn run_of(&self, routine: &str, id: &str) -> Result<Resource> {
        if self.store.standing_of(id).await?.routine != routine {
            let detail = format!("the routine {} has no such run", excerpt(routine));
            return Err(Problem::new(Code::NotFound, detail));
        }
        self.store.resource(Collection::RoutineRuns, id).await
    }

    /// Clearing only saves space, and is tried again later, so trouble with it is no failure.
    pub async fn clear_runs(&self) {
        if let Err(problem) = self.store.clear_runs().await {
            tracing::warn!(%problem, "old runs were not cleared");
        }
    }

    /// With the release's settings as they were when the run started.
    pub async fn publish_run(&self, run: &Resource, caller: &Caller) -> Result<()> {
        let stored = self.store.stored_run(run).await?;
        let is_held = stored.is_to_publish()?;
        let Some(plan) = stored.plan.filter(|_| is_held) else {
            return Ok(());
        };
        if self.store.standing_of(&run.id).await?.cleared {
            return Err(cleared());
        }

        let settings = RoutineSettings::from_stored(&plan.settings)?.release;
        let result: RunResult = self.store.result_of(run).await?;
        let RunRequest { embargo_until, .. } = self.store.request_of(run).await?;
        let request = settings.request(&result.evaluation, result.reliabilities, embargo_until);
        let version = self.new_version(&settings.name, request).await;
        let version = version.map_err(within("release"))?;
        self.prepare_rankings(&version).await?;
        self.warm_up(&version.target).await?;

        let release = Release {
            name: &settings.name,
            version,
            by: caller,
        };
        self.store.publish_run(run, release).await?;
        self.clear_runs().await;
        Ok(())
    }

    pub async fn discard_run(&self, run: &Resource, caller: &Caller) -> Result<()> {
        self.store.discard_run(run, caller).await?;
        self.clear_runs().await;
        Ok(())
    }

    pub async fn saved_export(&self, run: &Resource, number: &str) -> Result<(SavedFile, Vec<u8>)> {
        let result: RunResult = self.store.result_of(run).await?;
        let mut exports = result.exports.into_iter();
        let file = exports.find(|file| file.number.to_string() == number);
        let file =
            file.ok_or_else(|| Problem::new(Code::NotFound, "the run has no such export"))?;

        let name = self.store.file_of(run.key, &file.role()).await?;
        let SavedExport { bytes } = self.store.files.read(&name.ok_or_else(cleared)?).await?;
        Ok((file, bytes))
    }
}
