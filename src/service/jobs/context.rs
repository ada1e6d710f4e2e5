//! What a running job has to work with. Its methods block, and are called from the job's own
//! threads.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Handle;
use utoipa::ToSchema;

use crate::formats::DatasetKind;
use crate::formats::results::{Rows, findings};
use crate::formats::stored::Stored;
use crate::genetics::follow_ups::deregression::Herds;
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::pedigree::{AnimalNames, Herdbook};
use crate::genetics::inputs::request::Model;
use crate::genetics::model::design::{Component, Curve, Records};
use crate::genetics::model::plan::{Plan, RelationshipSettings};
use crate::genetics::model::relationship::Relationships;
use crate::genetics::model::study::{Sources, Study};
use crate::genetics::solving::{Counts, Fit, Summary};
use crate::problem::{Code, Problem, Result};
use crate::progress::{Progress, Step};
use crate::service::Shared;
use crate::service::digests::fingerprint;
use crate::service::operations::impute::ImputationRequest;
use crate::service::store::jobs::Lease;
use crate::service::store::listing::Input;
use crate::service::store::metadata::Metadata;
use crate::service::store::resources::Resource;
use crate::service::store::resources::role::{FIT, RELATIONSHIPS};
use crate::service::store::tables::{Completion, Sequel};
use crate::warning::Warning;

pub struct Context {
    pub app: Shared,
    pub lease: Lease,
    pub resource: Resource,
    pub progress: Arc<Progress>,
    pub runtime: Handle,
}

/// What every result says about how it was made.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Provenance {
    pub warnings: Vec<Warning>,
    /// Whether inbreeding, QC and any inverse came from an earlier run.
    pub reused_relationships: bool,
    pub steps: Vec<Step>,
    pub program_version: String,
    pub inputs: Vec<Input>,
}

/// A job's work, ready to be stored.
pub struct Outcome<'a, T> {
    pub result: T,
    pub tables: Vec<Rows<'a>>,
    pub warnings: &'a [Warning],
    pub components: Vec<Component>,
    pub reused_relationships: bool,
}

/// Everything that prepared relationships depend on. Runs with equal keys share them.
#[derive(Serialize)]
struct RelationshipsKey<'a> {
    program_version: &'a str,
    /// Their fingerprints.
    datasets: Vec<&'a str>,
    settings: RelationshipSettings<'a>,
    /// Only where it matters which animals have records.
    model: Option<&'a Model>,
}

pub struct Prepared {
    pub relationships: Arc<Relationships>,
    /// Whether they came from an earlier run.
    pub reused: bool,
}

impl Context {
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    pub fn memory(&self) -> u64 {
        self.app.settings.job_memory()
    }

    pub fn request<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
        self.wait(self.app.store.request_of(&self.resource))
    }

    /// Stores a file as part of the result.
    pub fn keep(&self, role: &str, value: &impl Stored, fingerprint: Option<&str>) -> Result<()> {
        let store = &self.app.store;
        let name = self.wait(store.keep(store.files.draft_of(value)?))?;
        self.wait(store.attach(&self.lease, role, &name, fingerprint))
    }

    /// An earlier result's file with this fingerprint, which becomes this one's too.
    pub fn shared<T: Stored>(&self, role: &str, fingerprint: &str) -> Result<Option<T>> {
        let store = &self.app.store;
        let Some(name) = self.wait(store.share(&self.lease, role, fingerprint))? else {
            return Ok(None);
        };
        self.progress.step("loading")?;
        match self.wait(store.files.read(&name)) {
            Err(problem) if problem.code == Code::DamagedFile => {
                tracing::warn!(%problem, "making the {role} again");
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    pub fn phenotypes(&self, plan: &Plan) -> Result<Table> {
        self.progress.step("records")?;
        self.wait(self.app.load(
            &plan.request.phenotypes,
            DatasetKind::Phenotypes,
            "phenotypes",
        ))
    }

    pub fn records(&self, plan: &Plan) -> Result<Records> {
        Records::read(&self.phenotypes(plan)?, &plan.request.model)
    }

    /// With the warnings that change no result.
    pub fn records_with_doubts(&self, plan: &Plan) -> Result<Records> {
        let table = self.phenotypes(plan)?;
        let mut records = Records::read(&table, &plan.request.model)?;
        records.add_doubts(&table, &plan.request.model)?;
        Ok(records)
    }

    pub fn curves(&self, plan: &Plan, summary: &Summary) -> Result<Vec<Curve>> {
        if !plan.request.model.has_curves() {
            return Ok(Vec::new());
        }

        summary.curves(&self.phenotypes(plan)?, &plan.request.model)
    }

    pub fn names(&self, plan: &Plan) -> Result<Option<AnimalNames>> {
        let pedigree = plan.request.pedigree.as_ref();
        let loading = self
            .app
            .load_optional(pedigree, DatasetKind::Pedigree, "pedigree");
        match self.wait(loading)? {
            Some(book) => Herdbook::names(&book, plan.request.name_column.as_deref()),
            None => Ok(None),
        }
    }

    pub fn herds(
        &self,
        study: &Study,
        column: Option<&str>,
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<Herds>> {
        Herds::new(
            &self.phenotypes(&study.plan)?,
            &study.design,
            column,
            warnings,
        )
    }

    pub fn sources<'a>(&self, plan: &Plan, records: &'a Records) -> Result<Sources<'a>> {
        self.progress.step("loading")?;
        let app = &self.app;
        let request = &plan.request;
        let mut genotypes = Vec::new();
        if let Some(imputation) = ImputationRequest::of_evaluation(request) {
            genotypes.push(self.reference(&imputation)?.genotypes());
        } else {
            for id in &request.genotypes {
                let dataset = self.wait(app.dataset(id, DatasetKind::Genotypes, "genotypes"))?;
                genotypes.extend(self.wait(app.batches(&dataset))?);
            }
        }

        // Imputed calls, and those of a dataset from before shards, are all on this rank so far.
        for batch in &mut genotypes {
            batch.calls = batch.calls.dealt(&app.store.files.shelf())?;
        }

        Ok(Sources {
            herdbook: self.wait(app.load_optional(
                request.pedigree.as_ref(),
                DatasetKind::Pedigree,
                "pedigree",
            ))?,
            genotypes,
            frequencies: self.wait(app.load_optional(
                request.frequencies(),
                DatasetKind::Frequencies,
                "method.allele_frequencies",
            ))?,
            records,
        })
    }

    /// Takes the relationships of any earlier run on the same data and settings, or else prepares
    /// and stores them.
    pub fn relationships(&self, plan: &Plan, records: &Records) -> Result<Prepared> {
        let app = &self.app;
        if app.store.files.peers.is_some() {
            plan.route.check_spreadable()?;
        }

        let use_records = plan.relationships_use_records();
        let datasets = self.wait(app.datasets_of(&plan.request))?;
        let used = datasets.iter().filter(|dataset| {
            use_records || dataset.metadata.kind != Some(DatasetKind::Phenotypes)
        });
        let key = RelationshipsKey {
            program_version: crate::VERSION,
            datasets: used.map(|dataset| dataset.fingerprint.as_str()).collect(),
            settings: plan.relationship_settings(),
            model: use_records.then_some(&plan.request.model),
        };
        let fingerprint = fingerprint(&json!(key));

        if let Some(shared) = self.shared(RELATIONSHIPS, &fingerprint)? {
            return Ok(Prepared {
                relationships: Arc::new(shared),
                reused: true,
            });
        }

        let relationships = Arc::new(Relationships::prepare(
            plan,
            self.sources(plan, records)?,
            &self.progress,
        )?);
        self.progress.step("storing relationships")?;
        self.keep(RELATIONSHIPS, &*relationships, Some(&fingerprint))?;
        Ok(Prepared {
            relationships,
            reused: false,
        })
    }

    /// The evaluation that this job builds on, compiled again on its stored relationships.
    pub fn evaluation(&self) -> Result<(Resource, Study)> {
        let key = self
            .resource
            .evaluation
            .ok_or_else(|| Problem::internal("this job has no evaluation"))?;
        let evaluation = self.wait(self.app.store.resource_by_key(key))?;
        let plan = self.wait(self.app.plan_of(&evaluation))?;
        let records = self.records(&plan)?;
        self.progress.step("loading")?;

        let mut study = Study::new(
            plan,
            records,
            &self.wait(self.app.prepared_for(&evaluation))?,
            &self.progress,
        )?;
        self.check_same_data(&evaluation, &study)?;
        if study.design.categorical.is_some() {
            let fit: Fit = self.wait(self.app.file(evaluation.key, FIT))?;
            study.linearise(fit.liabilities.as_ref());
        }

        Ok((evaluation, study))
    }

    /// An earlier version may have taken a code for an animal, and nothing may be built on such
    /// values.
    fn check_same_data(&self, evaluation: &Resource, study: &Study) -> Result<()> {
        #[derive(Deserialize)]
        struct Counted {
            counts: Counts,
        }
        let Counted { counts } = self.wait(self.app.store.result_of(evaluation))?;
        if counts.animals == study.relationships.population.animals().len()
            && counts.records == study.design.records()
        {
            return Ok(());
        }
        let detail = "an earlier version of Herdstep misread some of this evaluation's records; \
            evaluate again";
        Err(Problem::data(detail).at("evaluation"))
    }

    pub fn finish(&self, outcome: Outcome<impl Serialize>) -> Result<()> {
        self.finish_with(outcome, Sequel::None)
    }

    pub fn finish_with<'a>(
        &self,
        mut outcome: Outcome<'a, impl Serialize>,
        sequel: Sequel<'a>,
    ) -> Result<()> {
        self.progress.step("storing results")?;
        let store = &self.app.store;
        let metadata = Metadata {
            components: outcome.components,
            ..self.resource.metadata.clone()
        };
        let inputs = self.wait(store.inputs_of(&self.resource))?;

        let result = || {
            let warnings = outcome.warnings.iter().map(Warning::shortened).collect();
            let steps = self.progress.steps();
            let provenance = Provenance {
                warnings,
                reused_relationships: outcome.reused_relationships,
                steps,
                program_version: crate::VERSION.into(),
                inputs,
            };
            let mut result = json!(outcome.result);
            for (name, value) in json!(provenance).as_object().into_iter().flatten() {
                result[name] = value.clone();
            }
            result
        };

        outcome.tables.push(findings(outcome.warnings));
        self.wait(store.finish(
            &self.lease,
            Completion {
                metadata,
                tables: outcome.tables,
                sequel,
            },
            result,
            &self.progress,
        ))
    }
}
