//! Checking a request against its data before it is queued. That reads the records and orders the
//! fixed effects' equations, which a wild model can make as costly as a job, so it is done in a
//! child process too.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::impute::ImputationRequest;
use crate::formats::DatasetKind;
use crate::genetics::follow_ups::variance;
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::pedigree::Herdbook;
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::model::plan::{Data, Plan};
use crate::in_memory::ledger::Ledger;
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::jobs::messages::Task;
use crate::service::jobs::process::{self, Ending};
use crate::service::store::metadata::Metadata;
use crate::service::store::resources::Collection;
use crate::service::threads::blocking;

#[derive(Serialize, Deserialize)]
pub struct Checked {
    /// With its defaults filled in.
    pub request: Value,
    pub metadata: Metadata,
    /// What its job is expected to need.
    pub memory: u64,
}

/// The process is killed if the client leaves.
pub async fn in_child(app: &App, task: Task) -> Result<Checked> {
    let _turn = app.heavy.acquire().await.map_err(Problem::internal)?;
    let budget = app.settings.job_memory();
    // A ledger of its own: running jobs must not keep others from being queued.
    let reservation = Ledger::new(budget).reserve(budget);
    let progress = watch::Sender::default();

    match process::run(
        &app.settings,
        task,
        &reservation,
        &progress,
        std::future::pending(),
    )
    .await
    {
        Ending::Reported(outcome) => serde_json::from_value(outcome?).map_err(Problem::internal),
        Ending::Overran(overrun) => Err(overrun.problem(budget).at("model")),
        Ending::Died(problem) => Err(problem),
        Ending::Stopped => Err(Problem::internal("a check was stopped")),
    }
}

/// What the child does.
pub async fn against_data(
    app: &App,
    collection: Collection,
    request: EvaluationRequest,
) -> Result<Checked> {
    let datasets = app.datasets_of(&request).await?;
    let batches: Vec<(usize, usize)> = datasets
        .iter()
        .filter_map(|dataset| dataset.metadata.calls)
        .collect();
    let herdbook: Option<Herdbook> = app
        .load_optional(request.pedigree.as_ref(), DatasetKind::Pedigree, "pedigree")
        .await?;
    let phenotypes: Table = app
        .load(&request.phenotypes, DatasetKind::Phenotypes, "phenotypes")
        .await?;
    let limit = app.settings.job_memory();
    let imputation = ImputationRequest::of_evaluation(&request);

    let checked = blocking(move || {
        let data = Data {
            herdbook: herdbook.as_ref(),
            phenotypes: &phenotypes,
            batches,
        };
        let mut completed = None;
        if collection == Collection::DryRuns {
            completed = variance::with_unit_covariances(&request)?;
        }
        let plan = match collection {
            Collection::VarianceEstimates => variance::plan(&request, &data, limit)?,
            _ => Plan::new(completed.as_ref().unwrap_or(&request), &data, limit)?.0,
        };

        let memory = match collection {
            Collection::VarianceEstimates => variance::memory(&plan, limit)?,
            Collection::DryRuns => plan.for_dry_run().check_memory(limit)?,
            _ => plan.check_memory(limit)?,
        };
        // The stand-ins must not come back as a model to evaluate with.
        let mut submitted = plan.as_submitted();
        if completed.is_some() {
            submitted.model = request.model;
        }
        Ok(Checked {
            request: json!(submitted),
            metadata: Metadata {
                sizes: Some(plan.sizes),
                ..Metadata::default()
            },
            memory,
        })
    })
    .await?;

    if let Some(request) = imputation {
        app.check_imputation(&request).await?;
    }
    Ok(checked)
}

/// The same for an imputation.
pub async fn imputation(app: &App, request: ImputationRequest) -> Result<Checked> {
    Ok(Checked {
        memory: app.check_imputation(&request).await?,
        request: json!(request),
        metadata: Metadata::default(),
    })
}
