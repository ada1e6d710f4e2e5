//! A run's job: its steps, in order.

use std::io::Read;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use super::data::{DatasetUpdate, UpdatedData};
use super::review::{Reason, Review};
use super::settings::{RoutineSettings, within};
use super::submit::RunRequest;
use crate::formats::stored::SavedExport;
use crate::genetics::model::relationship::Relationships;
use crate::problem::{Code, Problem, Result};
use crate::service::Shared;
use crate::service::jobs::{Context, Outcome, Provenance};
use crate::service::operations::export::{self, ExportRequest};
use crate::service::operations::submit::{DeregressionRequest, ReliabilityRequest};
use crate::service::store::jobs::JobState;
use crate::service::store::keys::Caller;
use crate::service::store::releases::{NewVersion, Target};
use crate::service::store::resources::role::PEDIGREE;
use crate::service::store::resources::{Collection, Resource};
use crate::service::store::routines::RoutineData;
use crate::service::store::runs::{Release, RunEnding, RunPlan};
use crate::service::store::tables::Sequel;
use crate::warning::Warning;

/// How long a step's job is left between two looks. Most of a small herd's take less than the
/// longest.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// An export that is kept with its run.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SavedFile {
    /// From 1, as in its address.
    pub number: usize,
    pub name: String,
    pub content_type: String,
    pub bytes: u64,
}

impl SavedFile {
    pub fn role(&self) -> String {
        format!("export-{}", self.number)
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RunResult {
    /// Why it was held; empty for one that was published at once.
    pub reasons: Vec<Reason>,
    pub release: String,
    /// The held runs whose data it has too.
    pub builds_on: Vec<String>,
    /// What it was evaluated on.
    pub data: RoutineData,
    pub updates: Vec<DatasetUpdate>,
    /// With the quality report, and any imputation's.
    pub evaluation: String,
    pub reliabilities: Option<String>,
    pub deregression: Option<String>,
    pub exports: Vec<SavedFile>,
    #[serde(flatten)]
    pub review: Review,
}

pub(super) struct Conductor<'a> {
    pub context: &'a Context,
    routine: i64,
    pub plan: RunPlan,
    pub settings: RoutineSettings,
    pub request: RunRequest,
    pub submitter: Caller,
    /// For what the steps make.
    title: String,
}

pub fn conduct(context: &Context) -> Result<()> {
    let conductor = Conductor::new(context)?;
    let store = &context.app.store;
    let builds_on = context.wait(store.held_runs(conductor.routine))?;

    let UpdatedData {
        data,
        updates,
        mut warnings,
    } = conductor.update_data()?;
    let evaluation = conductor.evaluate(&data)?;
    // A base without animals is to be found before the long work, not after it.
    conductor.new_version(&evaluation, None)?;
    let review = conductor.review(&evaluation)?;
    context.app.resident.forget_all();

    let reliabilities = conductor.reliabilities(&evaluation)?;
    let deregression = conductor.deregress(&evaluation)?;
    for made in [&evaluation]
        .into_iter()
        .chain(&reliabilities)
        .chain(&deregression)
    {
        let provenance: Provenance = context.wait(store.result_of(made))?;
        warnings.extend(provenance.warnings);
    }
    let reliabilities = reliabilities.map(|made| made.id);
    let deregression = deregression.map(|made| made.id);
    let version = conductor.new_version(&evaluation, reliabilities.clone())?;
    let exports = conductor.export(&version.target, &deregression, &mut warnings)?;

    let reasons = conductor.reasons_to_hold(&review);
    let mut release = None;
    if reasons.is_empty() {
        context.progress.step("rankings")?;
        context.wait(context.app.prepare_rankings(&version))?;
        release = Some(Release {
            name: &conductor.settings.release.name,
            version,
            by: &conductor.submitter,
        });
    }

    let ending = RunEnding {
        data: &data,
        evaluation: evaluation.key,
        release,
    };
    let result = RunResult {
        reasons,
        release: conductor.settings.release.name.clone(),
        builds_on,
        data: data.clone(),
        updates,
        evaluation: evaluation.id,
        reliabilities,
        deregression,
        exports,
        review,
    };
    let outcome = Outcome {
        result,
        tables: Vec::new(),
        warnings: &warnings,
        components: Vec::new(),
        reused_relationships: false,
    };
    context.finish_with(outcome, Sequel::Run(Box::new(ending)))
}

impl<'a> Conductor<'a> {
    fn new(context: &'a Context) -> Result<Self> {
        let store = &context.app.store;
        let plan = context.wait(store.begin_run(&context.lease))?;
        let stored = context.wait(store.stored_run(&context.resource))?;
        let request: RunRequest = context.request()?;
        let date = context
            .wait(store.listed(&context.resource))?
            .created_at
            .date_naive();
        let title = request.name.clone();

        Ok(Self {
            context,
            routine: stored.routine,
            settings: RoutineSettings::from_stored(&plan.settings)?,
            plan,
            title: title.unwrap_or(format!("{} {date}", request.routine)),
            request,
            submitter: stored
                .submitter
                .ok_or_else(|| Problem::internal("a run has no submitter"))?,
        })
    }

    pub fn app(&self) -> &Shared {
        &self.context.app
    }

    pub fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.context.wait(work)
    }

    pub fn name_for(&self, part: &str) -> String {
        format!(
            "{}: {part}",
            String::from_iter(self.title.chars().take(180))
        )
    }

    /// What the step has made: in an earlier attempt, or else now.
    pub fn step(&self, step: &str, make: impl FnOnce(&Caller) -> Result<()>) -> Result<Resource> {
        self.context.progress.check()?;
        let store = &self.app().store;
        let key = format!("{}/{step}", self.context.resource.id);
        if self.wait(store.made_by_step(&key))?.is_none() {
            make(&Caller {
                idempotency_key: Some(key.clone()),
                ..self.submitter.clone()
            })?;
        }

        let made = self.wait(store.made_by_step(&key))?;
        let made =
            made.ok_or_else(|| Problem::new(Code::Conflict, format!("its {step} was deleted")))?;
        self.wait(store.note_step(&self.context.lease, &made))?;
        Ok(made)
    }

    /// The same for a step that is a job, once that has succeeded.
    fn job<T>(
        &self,
        step: &str,
        submit: impl AsyncFnOnce(&Caller) -> Result<T>,
    ) -> Result<Resource> {
        self.context.progress.step(step)?;
        let made = self.step(step, |caller| self.wait(submit(caller)).map(drop))?;
        let store = &self.app().store;

        let mut pause = SHORTEST_PAUSE;
        while let Some(job) = self.wait(store.listed(&made))?.job {
            let job = self.wait(self.app().wait_for(&job, Instant::now() + pause))?;
            self.context
                .progress
                .follow(job.progress.unwrap_or_default())?;
            if let Some(error) = job.error.filter(|_| job.state == JobState::Failed) {
                return Err(Problem::from(error).adding(&format!(" (in the run's {step})")));
            }
            if job.state.has_ended() {
                break;
            }
            pause = pause.mul_f64(1.1).min(LONGEST_PAUSE);
        }

        let made = self.wait(store.resource_by_key(made.key))?;
        match made.batch {
            Some(_) => Ok(made),
            None => Err(Problem::new(
                Code::Conflict,
                format!("the run's {step} was canceled"),
            )),
        }
    }

    fn evaluate(&self, data: &RoutineData) -> Result<Resource> {
        let app = self.app();
        let evaluation = self.job("evaluation", async |caller: &Caller| {
            let mut request = self.settings.request_on(data);
            request.name = Some(self.title.clone());
            request.start_from = app.store.latest_start(self.routine).await?;
            app.submit_evaluation(Collection::Evaluations, request, caller)
                .await
        })?;
        self.keep_pedigree(&evaluation)?;
        Ok(evaluation)
    }

    /// What stays of an evaluation's relationships once its genomic matrices are cleared.
    fn keep_pedigree(&self, evaluation: &Resource) -> Result<()> {
        let store = &self.app().store;
        let has_genotypes = evaluation
            .metadata
            .sizes
            .is_some_and(|sizes| sizes.genotyped > 0);
        if !has_genotypes
            || self
                .wait(store.file_of(evaluation.key, PEDIGREE))?
                .is_some()
        {
            return Ok(());
        }

        let whole = self.wait(self.app().prepared_for(evaluation))?;
        self.app().resident.forget_all();
        let pedigree = Relationships {
            genomic: None,
            ..std::sync::Arc::unwrap_or_clone(whole)
        };
        let name = self.wait(store.keep(store.files.draft_of(&pedigree)?))?;
        self.wait(store.add_file(evaluation, PEDIGREE, name))
    }

    fn reliabilities(&self, evaluation: &Resource) -> Result<Option<Resource>> {
        let Some(settings) = self.settings.reliabilities.clone() else {
            return Ok(None);
        };
        let request = ReliabilityRequest {
            name: Some(self.name_for("reliabilities")),
            evaluation: evaluation.id.clone(),
            method: settings.method,
            scheme: settings.scheme,
            calibrate: settings.calibrate,
            herd: settings.herd,
        };
        let submit = async |caller: &Caller| self.app().submit_reliabilities(request, caller).await;
        self.job("reliabilities", submit).map(Some)
    }

    fn deregress(&self, evaluation: &Resource) -> Result<Option<Resource>> {
        let Some(settings) = self.settings.deregression.clone() else {
            return Ok(None);
        };
        let request = DeregressionRequest {
            name: Some(self.name_for("proofs")),
            evaluation: evaluation.id.clone(),
            proofs_for: settings.proofs_for,
            term: settings.term,
            values: None,
            herd: settings.herd,
        };
        let submit = async |caller: &Caller| self.app().submit_deregression(request, caller).await;
        self.job("deregression", submit).map(Some)
    }

    fn new_version(
        &self,
        evaluation: &Resource,
        reliabilities: Option<String>,
    ) -> Result<NewVersion> {
        let release = &self.settings.release;
        let request = release.request(&evaluation.id, reliabilities, self.request.embargo_until);
        self.wait(self.app().new_version(&release.name, request))
            .map_err(within("release"))
    }

    /// On the base that the release will have.
    fn export(
        &self,
        target: &Target,
        deregression: &Option<String>,
        warnings: &mut Vec<Warning>,
    ) -> Result<Vec<SavedFile>> {
        let mut files = Vec::new();
        for (at, wanted) in self.settings.exports.iter().enumerate() {
            self.context.progress.step("exports")?;
            let request = ExportRequest {
                deregression: wanted.deregression.as_ref().and(deregression.clone()),
                ..wanted.clone()
            };
            let exporting = export::export(self.app(), target, request);
            let mut exported = self
                .wait(exporting)
                .map_err(within(&format!("exports[{at}]")))?;

            let mut bytes = Vec::new();
            exported.file.read_to_end(&mut bytes)?;
            let file = SavedFile {
                number: at + 1,
                name: exported.written.name,
                content_type: exported.written.content_type.into(),
                bytes: bytes.len() as u64,
            };
            self.context
                .keep(&file.role(), &SavedExport { bytes }, None)?;
            warnings.extend(exported.written.warnings);
            files.push(file);
        }
        Ok(files)
    }
}
