//! The imputation job, and imputation within the other jobs.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::context::{Context, Outcome};
use crate::formats::genotypes::ReadGenotypes;
use crate::formats::results::{self, Rows};
use crate::formats::{DatasetKind, Loaded, describe_genotypes};
use crate::genetics::inputs::imputation::{self, ImputationReport, Reference, Sources};
use crate::genetics::inputs::request::EvaluationRequest;
use crate::guess::Notes;
use crate::problem::Result;
use crate::service::digests::fingerprint;
use crate::service::operations::impute::ImputationRequest;
use crate::service::operations::upload::{DatasetResult, Origin};
use crate::service::store::resources::role::{DATA, REFERENCE};
use crate::service::store::tables::{NewDataset, Sequel};
use crate::warning::Warning;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ImputationResult {
    /// A genotype dataset with every animal on the target's SNPs, in their order and counting their alleles.
    pub dataset: String,
    #[serde(flatten)]
    pub report: ImputationReport,
}

/// What a result says of its imputation; all empty where there was none.
#[derive(Default)]
pub struct Imputing {
    pub report: Option<ImputationReport>,
    pub table: Option<Rows<'static>>,
    pub warnings: Vec<Warning>,
}

impl Imputing {
    fn of(reference: &Reference) -> Self {
        Self {
            report: Some(reference.report()),
            table: Some(results::imputed_animals(reference)),
            warnings: reference.all_warnings(),
        }
    }
}

impl Context {
    fn imputation_fingerprint(&self, request: &ImputationRequest) -> Result<String> {
        let datasets = self.wait(self.app.datasets_to_impute(request))?;
        let datasets = Vec::from_iter(datasets.iter().map(|dataset| &dataset.fingerprint));
        Ok(fingerprint(&json!([REFERENCE, crate::VERSION, datasets])))
    }

    /// Takes the reference of any earlier job on the same data, or else imputes and stores it.
    pub fn reference(&self, request: &ImputationRequest) -> Result<Reference> {
        let fingerprint = self.imputation_fingerprint(request)?;
        if let Some(shared) = self.shared(REFERENCE, &fingerprint)? {
            return Ok(shared);
        }

        self.progress.step("loading")?;
        let herdbook = self.wait(self.app.load_optional(
            request.pedigree.as_ref(),
            DatasetKind::Pedigree,
            "pedigree",
        ))?;
        let sources = Sources {
            herdbook: herdbook.as_ref(),
            ..self.wait(self.app.load_to_impute(request))?
        };
        let reference = imputation::impute(sources, &self.progress)?;
        self.progress.step("storing haplotypes")?;
        self.keep(REFERENCE, &reference, Some(&fingerprint))?;
        Ok(reference)
    }

    /// Imputes where the request asks for it. Otherwise, whatever an earlier imputation found poor
    /// among its genotypes is said again.
    pub fn imputing(&self, request: &EvaluationRequest) -> Result<Imputing> {
        if let Some(request) = ImputationRequest::of_evaluation(request) {
            return Ok(Imputing::of(&self.reference(&request)?));
        }

        let mut imputing = Imputing::default();
        for id in &request.genotypes {
            let dataset = self.wait(self.app.dataset(id, DatasetKind::Genotypes, "genotypes"))?;
            let DatasetResult { report, .. } = self.wait(self.app.store.result_of(&dataset))?;
            let is_poor = |warning: &Warning| warning.code == imputation::POORLY_IMPUTED;
            imputing
                .warnings
                .extend(report.warnings.into_iter().filter(is_poor));
        }
        Ok(imputing)
    }
}

pub fn impute(context: &Context) -> Result<()> {
    let request: ImputationRequest = context.request()?;
    let reference = context.reference(&request)?;
    context.progress.step("storing results")?;
    let imputing = Imputing::of(&reference);
    let read = ReadGenotypes {
        genotypes: reference.genotypes(),
        format: "imputed",
        notes: Notes {
            guesses: Vec::new(),
            warnings: Vec::from_iter(reference.poorly_imputed()),
        },
    };
    drop(reference);
    context.keep(DATA, &read.genotypes, None)?;

    let Loaded { dataset, report } = describe_genotypes(read)?;
    let inputs = context.wait(context.app.store.inputs_of(&context.resource))?;
    let described = DatasetResult {
        files: inputs.into_iter().flat_map(|input| input.files).collect(),
        report,
        update: None,
    };
    let origin = Origin {
        kind: DatasetKind::Genotypes,
        name: Some(request.name.clone().unwrap_or("Imputed genotypes".into())),
        request: json!({
            "kind": DatasetKind::Genotypes,
            "options": {},
            "imputation": context.resource.id,
        }),
        fingerprint: context.imputation_fingerprint(&request)?,
    };

    let outcome = Outcome {
        result: imputing.report,
        tables: Vec::from_iter(imputing.table),
        warnings: &imputing.warnings,
        components: Vec::new(),
        reused_relationships: false,
    };
    let made = NewDataset::new(&dataset, &described, origin);
    context.finish_with(outcome, Sequel::Dataset(Box::new(made)))
}
