//! Submitting an imputation, and loading what it starts from.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::check::{self, Checked};
use super::submit::Submission;
use crate::formats::DatasetKind;
use crate::genetics::inputs::imputation::{self, Reference, Sources};
use crate::genetics::inputs::request::EvaluationRequest;
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::jobs::messages::Task;
use crate::service::store::keys::Caller;
use crate::service::store::resources::role::REFERENCE;
use crate::service::store::resources::{Collection, Resource};
use crate::service::store::submission::Accepted;
use crate::service::threads::blocking;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ImputationRequest {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Datasets. The first one's chip is the target. Where that is an earlier imputation's dataset, only the
    /// samples that are new to it are done.
    pub genotypes: Vec<String>,
    /// A dataset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pedigree: Option<String>,
}

impl ImputationRequest {
    pub fn of_evaluation(request: &EvaluationRequest) -> Option<Self> {
        request.impute.then(|| Self {
            name: None,
            genotypes: request.genotypes.clone(),
            pedigree: request.pedigree.clone(),
        })
    }
}

impl App {
    /// The genotypes, and then any pedigree.
    pub async fn datasets_to_impute(&self, request: &ImputationRequest) -> Result<Vec<Resource>> {
        let mut datasets = Vec::new();
        for (at, id) in request.genotypes.iter().enumerate() {
            let path = format!("genotypes[{at}]");
            if request.genotypes[..at].contains(id) {
                return Err(Problem::request(path, "this dataset is named twice"));
            }
            datasets.push(self.dataset(id, DatasetKind::Genotypes, &path).await?);
        }
        if let Some(id) = &request.pedigree {
            datasets.push(self.dataset(id, DatasetKind::Pedigree, "pedigree").await?);
        }
        Ok(datasets)
    }

    /// `None` unless the dataset or result was imputed.
    pub async fn reference_of(&self, resource: &Resource) -> Result<Option<Reference>> {
        match self.store.file_of(resource.key, REFERENCE).await? {
            Some(name) => self.store.files.read(&name).await.map(Some),
            None => Ok(None),
        }
    }

    /// Without the pedigree.
    pub async fn load_to_impute(&self, request: &ImputationRequest) -> Result<Sources<'static>> {
        let mut sources = Sources {
            earlier: None,
            batches: Vec::new(),
            herdbook: None,
        };
        let datasets = self.datasets_to_impute(request).await?;
        for (at, dataset) in datasets[..request.genotypes.len()].iter().enumerate() {
            if self.store.file_of(dataset.key, REFERENCE).await?.is_none() {
                sources.batches.extend(self.batches(dataset).await?);
            } else if at == 0 {
                sources.earlier = self.reference_of(dataset).await?;
            } else {
                let detail = "this dataset was imputed, and its calls would pass for observed \
                    ones; name it first, or name the datasets that it was made from";
                return Err(Problem::request(format!("genotypes[{at}]"), detail));
            }
        }
        Ok(sources)
    }

    /// For a child process. Returns the memory that the job will need.
    pub async fn check_imputation(&self, request: &ImputationRequest) -> Result<u64> {
        let datasets = self.datasets_to_impute(request).await?;
        let sizes = Vec::from_iter(datasets.iter().filter_map(|dataset| dataset.metadata.calls));
        let memory = imputation::memory(&sizes);
        self.check_job_memory(memory)?;

        let sources = self.load_to_impute(request).await?;
        blocking(move || imputation::check(&sources)).await?;
        Ok(memory)
    }

    pub async fn submit_imputation(
        &self,
        request: ImputationRequest,
        caller: &Caller,
    ) -> Result<Accepted> {
        let datasets = self.datasets_to_impute(&request).await?;
        let Checked {
            metadata, memory, ..
        } = check::in_child(self, Task::CheckImputation(request.clone())).await?;
        let submission = Submission {
            collection: Collection::Imputations,
            request: json!(request),
            name: request.name,
            metadata,
            evaluation: None,
            needs: datasets.iter().map(|dataset| dataset.key).collect(),
            memory,
        };
        self.enqueue(submission, caller).await
    }
}
