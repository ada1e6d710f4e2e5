//! The evaluation job, and its dry run.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::context::{Context, Outcome};
use crate::formats::results::{self, Particulars};
use crate::formats::stored::Checkpoint;
use crate::genetics::follow_ups::digests::RecordDigests;
use crate::genetics::follow_ups::overview::Overview;
use crate::genetics::follow_ups::variance::{stand_in_warning, with_unit_covariances};
use crate::genetics::inputs::genotypes::qc::QcReport;
use crate::genetics::inputs::imputation::ImputationReport;
use crate::genetics::model::design::Curve;
use crate::genetics::model::plan::Route;
use crate::genetics::model::quality::Quality;
use crate::genetics::model::relationship::Relationships;
use crate::genetics::model::study::Study;
use crate::genetics::solving::{Control, Counts, Fit, Solution, Start, Summary, other_solutions};
use crate::numerics::cg::State;
use crate::numerics::matrix::Matrix;
use crate::problem::{Details, Result};
use crate::service::store::resources::Collection;
use crate::service::store::resources::role::{CHECKPOINT, FIT, START};
use crate::warning::Warning;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EvaluationResult {
    #[serde(flatten)]
    pub summary: Summary,
    /// Whether the solve went on from an interrupted attempt's checkpoint; `convergence` then covers only the rest.
    pub resumed: bool,
    /// The records that `start_from` had too.
    pub records_started: Option<usize>,
    /// The pedigree's column that the animals' names were taken from.
    #[serde(default)]
    pub name_column: Option<String>,
    pub quality: Quality,
    pub overview: Vec<Overview>,
    /// For each trait of each genetic term with a basis.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub curves: Vec<Curve>,
    /// Where the request has `impute`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imputation: Option<ImputationReport>,
}

/// Solves from any checkpoint, and leaves new ones. A checkpoint only saves time, so trouble with
/// one is no failure.
fn solve(context: &Context, study: &Study, start: Option<Vec<f64>>) -> Result<(Solution, bool)> {
    let checkpoint = (context.lease.attempt > 1)
        .then(|| {
            context
                .wait(
                    context
                        .app
                        .file::<Checkpoint>(context.resource.key, CHECKPOINT),
                )
                .ok()
        })
        .flatten();

    let resumed = checkpoint.is_some();
    let saved = Mutex::new(Instant::now());
    let observer = |state: &State, _: &mut dyn FnMut() -> Result<Matrix>| {
        let is_drained = *context.app.stopping.borrow() && context.progress.check().is_err();
        if let Ok(mut saved) = saved.lock()
            && state.iteration > 0
            && (is_drained || saved.elapsed() >= context.app.settings.checkpoint_interval())
        {
            if let Err(problem) = context.keep(
                CHECKPOINT,
                &Checkpoint {
                    unknowns: state.x.to_vec(),
                },
                None,
            ) {
                tracing::warn!(%problem, "no checkpoint");
            }
            *saved = Instant::now();
        }
    };

    let control = Control {
        resume: checkpoint.map(|checkpoint| checkpoint.unknowns).or(start),
        observer: Some(&observer),
        ..Control::new(&context.progress, context.memory())
    };
    Ok((study.solve(control)?, resumed))
}

/// The unknowns of the evaluation named by `start_from`, for the records that it had.
fn earlier_start(
    context: &Context,
    study: &Study,
    warnings: &mut Vec<Warning>,
) -> Option<(Vec<f64>, usize)> {
    let app = &context.app;
    let id = study.plan.request.start_from.as_ref()?;
    let earlier = context.wait(async {
        app.file::<Start>(
            app.store.resource(Collection::Evaluations, id).await?.key,
            START,
        )
        .await
    });

    let start = earlier.ok().and_then(|earlier| earlier.unknowns(study));
    let why = "started from nothing: both evaluations must use record-cg and have the same \
        traits, and the earlier one must still be there";
    if start.is_none() {
        warnings.push(Warning::new("start_not_used", why));
    }
    start
}

pub fn evaluate(context: &Context) -> Result<()> {
    let plan = context.wait(context.app.plan_of(&context.resource))?;
    let progress = &context.progress;
    let imputing = context.imputing(&plan.request)?;
    let records = context.records_with_doubts(&plan)?;
    let prepared = context.relationships(&plan, &records)?;
    let digests = RecordDigests::new(&records);
    let mut study = Study::new(plan, records, &prepared.relationships, progress)?;
    let (quality, doubts) = Quality::new(&study, progress)?;
    let mut warnings = [
        imputing.warnings,
        std::mem::take(&mut study.warnings),
        doubts,
    ]
    .concat();
    let (start, records_started) = earlier_start(context, &study, &mut warnings).unzip();
    let (mut solution, resumed) = solve(context, &study, start)?;

    progress.step("storing results")?;
    let (summary, about_groups) = Summary::new(&study.plan, study.model(), &solution);
    warnings.extend(about_groups);
    if let Some(start) = Start::new(&study, &mut solution) {
        context.keep(START, &start, None)?;
    }

    let curves = context.curves(&study.plan, &summary)?;
    let solutions = other_solutions(study.model(), &solution);
    let fit = Fit::new(&study, solution)?;
    context.keep(FIT, &fit, None)?;
    let components = summary.components.clone();
    let overview = Overview::all(&study.relationships, &fit, &summary.components);
    let names = context.names(&study.plan)?;
    let name_column = names.as_ref().map(|names| names.heading.clone());
    let mut tables = vec![
        results::breeding_values(&study, &fit, Particulars { names, digests }),
        results::solutions(solutions),
        results::snp_effects(&study, &fit),
    ];
    tables.extend(imputing.table);

    let result = EvaluationResult {
        summary,
        resumed,
        records_started,
        name_column,
        quality,
        overview,
        curves,
        imputation: imputing.report,
    };

    context.finish(Outcome {
        result,
        tables,
        warnings: &warnings,
        components,
        reused_relationships: prepared.reused,
    })
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DryRunResult {
    pub solved_by: Route,
    pub counts: Counts,
    pub qc: Option<QcReport>,
    pub quality: Quality,
    /// What the evaluation is expected to need.
    pub memory_bytes: u64,
    /// Why it would be refused here; null where it fits.
    pub refusal: Option<Details>,
    /// Where the request has `impute`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imputation: Option<ImputationReport>,
}

pub fn dry_run(context: &Context) -> Result<()> {
    let request = context.request()?;
    let completed = with_unit_covariances(&request)?;
    let plan = context
        .resource
        .plan(completed.as_ref().unwrap_or(&request))?;
    let progress = &context.progress;
    let imputing = context.imputing(&plan.request)?;
    let records = context.records_with_doubts(&plan)?;
    let light = plan.for_dry_run();
    let prepared = Arc::new(Relationships::prepare(
        &light,
        context.sources(&light, &records)?,
        progress,
    )?);

    let study = Study::new(light, records, &prepared, progress)?;
    let (quality, doubts) = Quality::new(&study, progress)?;
    let result = DryRunResult {
        solved_by: plan.route,
        counts: Counts::new(study.model()),
        qc: prepared
            .genomic
            .as_ref()
            .map(|genomic| genomic.report.qc.clone()),
        quality,
        memory_bytes: plan.memory(),
        refusal: plan
            .check_memory(context.memory())
            .err()
            .map(|problem| (*problem).clone()),
        imputation: imputing.report,
    };

    let stand_ins = Vec::from_iter(completed.map(|_| stand_in_warning()));
    let warnings = &[stand_ins, imputing.warnings, study.warnings.clone(), doubts].concat();
    context.finish(Outcome {
        result,
        tables: Vec::new(),
        warnings,
        components: Vec::new(),
        reused_relationships: false,
    })
}
