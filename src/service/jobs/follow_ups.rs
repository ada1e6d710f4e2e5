//! The jobs that build on an evaluation, and variance estimates.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::context::{Context, Outcome};
use crate::formats::{DatasetKind, results};
use crate::genetics::follow_ups::deregression::{self, ProofsFor, TraitReport};
use crate::genetics::follow_ups::overview::Distribution;
use crate::genetics::follow_ups::variance::{self, Estimated};
use crate::genetics::follow_ups::{reliability, validation};
use crate::genetics::model::design::Records;
use crate::genetics::model::plan::Plan;
use crate::genetics::model::relationship::Relationships;
use crate::genetics::model::study::Study;
use crate::problem::Result;
use crate::service::operations::entries;
use crate::service::operations::submit::{
    DeregressionRequest, ReliabilityRequest, ValidationRequest,
};
use crate::service::store::resources::role::{ERROR_VARIANCES, FIT};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ReliabilityResult {
    #[serde(flatten)]
    pub summary: reliability::Summary,
    /// Of the reliabilities, for each component.
    pub distributions: Vec<Distribution>,
    /// The column whose levels were counted as herds.
    #[serde(default)]
    pub herd: Option<String>,
}

pub fn reliabilities(context: &Context) -> Result<()> {
    let request = context.request::<ReliabilityRequest>()?;
    let (_, study) = context.evaluation()?;
    // First, so that a wrong column is not found out after an hour of work.
    let mut warnings = Vec::new();
    let herds = context.herds(&study, request.herd.as_deref(), &mut warnings)?;

    let options = reliability::Options {
        method: request.method,
        scheme: request.scheme,
        calibrate: request.calibrate,
    };
    let found = reliability::compute(study.model(), options, context.memory(), &context.progress)?;
    context.progress.step("storing results")?;
    context.keep(ERROR_VARIANCES, &found.for_new_animals, None)?;

    let result = ReliabilityResult {
        herd: herds.as_ref().map(|herds| herds.column.clone()),
        summary: found.summary.clone(),
        distributions: Distribution::of_animals(
            &found.reliability,
            &study.relationships.population,
        ),
    };

    let tables = vec![results::reliabilities(&study, &found, herds.as_ref())];
    context.finish(Outcome {
        result,
        tables,
        warnings: &warnings,
        components: study.design.components(),
        reused_relationships: true,
    })
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeregressionResult {
    pub traits: Vec<TraitReport>,
    /// The largest of the traits' self-checks, in standard deviations.
    pub largest_difference: f64,
    /// The column whose levels were counted as herds.
    pub herd: Option<String>,
}

pub fn deregress(context: &Context) -> Result<()> {
    let request = context.request::<DeregressionRequest>()?;
    let (evaluation, study) = context.evaluation()?;
    let fit = context.wait(context.app.file(evaluation.key, FIT))?;
    let uploaded = context.wait(context.app.load_optional(
        request.values.as_ref(),
        DatasetKind::Values,
        "values",
    ))?;

    let mut warnings = Vec::new();
    let herds = match request.proofs_for {
        ProofsFor::Sires => context.herds(&study, request.herd.as_deref(), &mut warnings)?,
        ProofsFor::Recorded => None,
    };
    let options = deregression::Options {
        proofs_for: request.proofs_for,
        term: request.term.as_deref(),
        herds: herds.as_ref(),
        uploaded: uploaded.as_ref(),
    };

    let found = deregression::deregress(&study, &fit, &options, &context.progress)?;
    let largest_difference = found
        .reports
        .iter()
        .map(|report| report.largest_difference)
        .fold(0.0, f64::max);
    let result = DeregressionResult {
        traits: found.reports.clone(),
        largest_difference,
        herd: found.herd.clone(),
    };

    context.finish(Outcome {
        result,
        tables: vec![results::proofs(&study, &found)],
        warnings: &[warnings, found.warnings.clone()].concat(),
        components: Vec::new(),
        reused_relationships: true,
    })
}

pub fn estimate_variances(context: &Context) -> Result<()> {
    let plan = context.wait(context.app.plan_of(&context.resource))?;
    let progress = &context.progress;
    let imputing = context.imputing(&plan.request)?;
    let records = context.records_with_doubts(&plan)?;
    let prepare = |plan: Plan| {
        let relationships = Arc::new(Relationships::prepare(
            &plan,
            context.sources(&plan, &records)?,
            progress,
        )?);
        Study::new(plan, records.clone(), &relationships, progress)
    };

    let Estimated {
        estimates: result,
        warnings,
    } = variance::estimate(&plan, &prepare, context.memory(), progress)?;
    context.finish(Outcome {
        result,
        tables: Vec::new(),
        warnings: &[imputing.warnings, warnings].concat(),
        components: Vec::new(),
        reused_relationships: false,
    })
}

pub fn validate(context: &Context) -> Result<()> {
    let app = &context.app;
    let request = context.request::<ValidationRequest>()?;
    let (evaluation, study) = context.evaluation()?;
    let proofs = request.deregression.as_ref().map(|id| {
        let deregression = context.wait(app.deregression_of(evaluation.key, id))?;
        let entries = context.wait(entries::proofs(
            app,
            &evaluation,
            &deregression,
            &study.relationships.population,
            &[],
        ))?;

        Result::<_>::Ok(
            entries
                .into_iter()
                .map(|entries| {
                    entries
                        .into_iter()
                        .map(|entry| entry.map(|entry| entry.value))
                        .collect()
                })
                .collect(),
        )
    });

    let options = validation::Options {
        cutoff: &request.cutoff,
        focal: request.focal.as_ref(),
        choose: &request.choose,
        seed: request.seed,
        proofs: proofs.transpose()?,
    };

    let prepare = |plan: &Plan, records: &Records| {
        if plan.relationship_settings() == study.plan.relationship_settings() {
            Ok(study.relationships.clone())
        } else {
            Relationships::prepare(plan, context.sources(plan, records)?, &context.progress)
                .map(Arc::new)
        }
    };

    let result = validation::validate(
        &study.plan,
        &context.phenotypes(&study.plan)?,
        &options,
        &prepare,
        context.memory(),
        &context.progress,
    )?;

    context.finish(Outcome {
        result,
        tables: Vec::new(),
        warnings: &[],
        components: Vec::new(),
        reused_relationships: true,
    })
}
