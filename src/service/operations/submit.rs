//! Submitting work. Whatever can be checked before it starts is checked here.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::check::{self, Checked};
use super::upload::DatasetResult;
use crate::formats::DatasetKind;
use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::deregression::{self, ProofsFor};
use crate::genetics::follow_ups::reliability::{self, ReliabilityMethod, Scheme};
use crate::genetics::follow_ups::validation::Cutoff;
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::{Choices, EvaluationRequest, yes};
use crate::genetics::model::plan::{Plan, check_fit};
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::digests::fingerprint;
use crate::service::jobs::messages::Task;
use crate::service::store::keys::Caller;
use crate::service::store::metadata::Metadata;
use crate::service::store::resources::{Collection, Resource};
use crate::service::store::submission::{Accepted, NewResource};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReliabilityRequest {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub evaluation: String,
    #[serde(default)]
    pub method: ReliabilityMethod,
    #[serde(default)]
    pub scheme: Scheme,
    /// False gives the paper's values.
    #[serde(default = "yes")]
    pub calibrate: bool,
    /// The column of the records that has the herd. Without it, one called herd or else the fixed class with the most
    /// levels is taken, with a warning.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub herd: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeregressionRequest {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub evaluation: String,
    #[serde(default, rename = "for")]
    pub proofs_for: ProofsFor,
    /// The genetic term, or `index`. By default the first, but the indexes where that is a regression coefficient.
    #[serde(default)]
    pub term: Option<String>,
    /// A dataset of the kind `values`, to deregress in place of the evaluation's own, with its relationships.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub values: Option<String>,
    /// As for reliabilities.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub herd: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ValidationRequest {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub evaluation: String,
    pub cutoff: Cutoff,
    /// By default the animals whose records all come later; only the genotyped ones, where there are 30.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub focal: Option<Base>,
    /// A deregression of the evaluation, whose proofs are predicted in place of adjusted records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deregression: Option<String>,
    /// Settings to choose among by predictive ability.
    #[serde(default)]
    pub choose: Choices,
    /// Of the bootstrap.
    #[serde(default)]
    pub seed: u64,
}

pub fn check_name(name: Option<&str>) -> Result<()> {
    match name {
        Some(name)
            if name.trim().is_empty()
                || name.chars().count() > 200
                || name.contains(char::is_control) =>
        {
            Err(Problem::request(
                "name",
                "a name has 1 to 200 characters, on one line",
            ))
        }
        _ => Ok(()),
    }
}

/// A result on its way into the queue.
pub struct Submission {
    pub collection: Collection,
    pub name: Option<String>,
    pub request: serde_json::Value,
    pub metadata: Metadata,
    pub evaluation: Option<i64>,
    pub needs: Vec<i64>,
    pub memory: u64,
}

impl Resource {
    /// Of a request on the data that this was submitted with.
    pub fn plan(&self, request: &EvaluationRequest) -> Result<Plan> {
        let sizes = self.metadata.sizes;
        Plan::from_sizes(
            request,
            sizes.ok_or_else(|| Problem::internal("a result without sizes"))?,
        )
    }
}

impl App {
    /// The datasets that a request names, with their kinds checked.
    pub async fn datasets_of(&self, request: &EvaluationRequest) -> Result<Vec<Resource>> {
        let genotypes = request
            .genotypes
            .iter()
            .enumerate()
            .map(|(at, id)| (id, DatasetKind::Genotypes, format!("genotypes[{at}]")));
        let named = [
            (request.pedigree.as_ref(), DatasetKind::Pedigree, "pedigree"),
            (
                Some(&request.phenotypes),
                DatasetKind::Phenotypes,
                "phenotypes",
            ),
        ];

        let named = named.into_iter().chain([(
            request.frequencies(),
            DatasetKind::Frequencies,
            "method.allele_frequencies.dataset",
        )]);
        let wanted: Vec<_> = named
            .filter_map(|(id, kind, path)| Some((id?, kind, path.to_string())))
            .chain(genotypes)
            .collect();

        let mut datasets = Vec::new();
        for (id, kind, path) in wanted {
            datasets.push(self.dataset(id, kind, &path).await?);
        }
        Ok(datasets)
    }

    pub fn check_job_memory(&self, memory: u64) -> Result<()> {
        check_fit(
            memory,
            self.settings.job_memory(),
            "use a larger machine, or raise the setting memory_gb",
        )
    }

    pub async fn enqueue(&self, submission: Submission, caller: &Caller) -> Result<Accepted> {
        let Submission {
            collection,
            name,
            request,
            metadata,
            evaluation,
            needs,
            memory,
        } = submission;

        check_name(name.as_deref())?;
        self.check_job_memory(memory)?;

        let fingerprint = fingerprint(&request);
        self.store
            .submit(
                NewResource {
                    collection,
                    name,
                    evaluation,
                    request,
                    metadata,
                    needs,
                    fingerprint,
                },
                memory,
                caller,
            )
            .await
    }

    /// An evaluation, a dry run of one, or variance estimates.
    pub async fn submit_evaluation(
        &self,
        collection: Collection,
        request: EvaluationRequest,
        caller: &Caller,
    ) -> Result<Accepted> {
        let needs = self
            .datasets_of(&request)
            .await?
            .iter()
            .map(|dataset| dataset.key)
            .collect();
        let task = Task::Check {
            collection,
            request: Box::new(request.clone()),
        };
        let Checked {
            request: completed,
            metadata,
            memory,
        } = check::in_child(self, task).await?;

        if let Some(id) = request
            .start_from
            .as_ref()
            .filter(|_| collection != Collection::VarianceEstimates)
        {
            let earlier = self
                .named(Collection::Evaluations, id, "start_from")
                .await?;
            earlier
                .ready()
                .map_err(|problem| problem.at("start_from"))?;
        }

        let submission = Submission {
            collection,
            name: request.name,
            request: completed,
            metadata,
            evaluation: None,
            needs,
            memory,
        };
        self.enqueue(submission, caller).await
    }

    /// A finished result of the given evaluation, which a request names at `path`.
    pub async fn made_from(
        &self,
        evaluation: i64,
        collection: Collection,
        id: &str,
        path: &str,
    ) -> Result<Resource> {
        let result = self.named(collection, id, path).await?;
        if result.evaluation != Some(evaluation) {
            let detail = "this was made from another evaluation";
            return Err(Problem::request(path, detail));
        }
        result.ready()?;
        Ok(result)
    }

    pub async fn deregression_of(&self, evaluation: i64, id: &str) -> Result<Resource> {
        self.made_from(evaluation, Collection::Deregressions, id, "deregression")
            .await
    }

    pub async fn submit_validation(
        &self,
        request: ValidationRequest,
        caller: &Caller,
    ) -> Result<Accepted> {
        let (mut submission, plan) = self
            .following(Collection::Validations, &request.evaluation, &request.name)
            .await?;
        request.choose.candidates(&plan.request, "choose")?;

        let table: Table = self
            .load(
                &plan.request.phenotypes,
                DatasetKind::Phenotypes,
                "evaluation",
            )
            .await?;
        let cutoff = request.cutoff.clone();
        self.heavy(move || cutoff.later_rows(&table)).await?;
        if let Some((id, evaluation)) = request.deregression.as_ref().zip(submission.evaluation) {
            submission
                .needs
                .push(self.deregression_of(evaluation, id).await?.key);
        }

        let memory = (2 * submission.memory).min(self.settings.job_memory().max(submission.memory));
        self.enqueue(
            Submission {
                request: json!(request),
                memory,
                ..submission
            },
            caller,
        )
        .await
    }

    /// The plan that a resource was submitted with.
    pub async fn plan_of(&self, resource: &Resource) -> Result<Plan> {
        resource.plan(&self.store.request_of(resource).await?)
    }

    /// The start of a submission that builds on a finished evaluation, and that evaluation's plan.
    pub async fn following(
        &self,
        collection: Collection,
        evaluation: &str,
        name: &Option<String>,
    ) -> Result<(Submission, Plan)> {
        let evaluation = self
            .named(Collection::Evaluations, evaluation, "evaluation")
            .await?;
        evaluation
            .ready()
            .and(self.check_not_cleared(&evaluation).await)
            .map_err(|problem| problem.at("evaluation"))?;

        let plan = self.plan_of(&evaluation).await?;
        let request = serde_json::Value::Null;
        let submission = Submission {
            collection,
            name: name.clone(),
            request,
            evaluation: Some(evaluation.key),
            needs: vec![evaluation.key],
            memory: plan.check_memory(self.settings.job_memory())?,
            metadata: Metadata {
                sizes: Some(plan.sizes),
                ..Metadata::default()
            },
        };
        Ok((submission, plan))
    }

    pub async fn check_herd(&self, records: &str, herd: Option<&str>) -> Result<()> {
        let Some(herd) = herd else { return Ok(()) };
        let dataset = self
            .dataset(records, DatasetKind::Phenotypes, "evaluation")
            .await?;
        let DatasetResult { report, .. } = self.store.result_of(&dataset).await?;

        let columns = report.table.iter().flat_map(|table| &table.columns);
        let headings = Vec::from_iter(columns.map(|column| &column.name));
        Table::new("the records", &headings)
            .column(herd, "herd")
            .map(drop)
    }

    pub async fn submit_reliabilities(
        &self,
        request: ReliabilityRequest,
        caller: &Caller,
    ) -> Result<Accepted> {
        let (submission, plan) = self
            .following(
                Collection::Reliabilities,
                &request.evaluation,
                &request.name,
            )
            .await?;
        self.check_herd(&plan.request.phenotypes, request.herd.as_deref())
            .await?;

        let memory = reliability::memory(&plan, request.method, self.settings.job_memory())?;
        self.enqueue(
            Submission {
                request: json!(request),
                memory,
                ..submission
            },
            caller,
        )
        .await
    }

    pub async fn submit_deregression(
        &self,
        mut request: DeregressionRequest,
        caller: &Caller,
    ) -> Result<Accepted> {
        let (mut submission, plan) = self
            .following(
                Collection::Deregressions,
                &request.evaluation,
                &request.name,
            )
            .await?;
        request.term = Some(deregression::check(&plan.request, request.term.as_deref())?);
        self.check_herd(&plan.request.phenotypes, request.herd.as_deref())
            .await?;
        if let Some(id) = &request.values {
            submission
                .needs
                .push(self.dataset(id, DatasetKind::Values, "values").await?.key);
        }

        self.enqueue(
            Submission {
                request: json!(request),
                ..submission
            },
            caller,
        )
        .await
    }
}
