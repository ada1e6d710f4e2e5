//! A request for estimates: its checks, its starting values and its memory.

use super::parameters::{CovarianceRow, effect_name, free_parameters, rows_of};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::{
    Choices, Estimation, EvaluationRequest, Model, Solver, Traces,
};
use crate::genetics::model::design::{Curve, Records, curves};
use crate::genetics::model::plan::{Data, Plan, bend, check_fit, check_model, check_size};
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::{covariance, mean};
use crate::problem::{Problem, Result};
use crate::warning::Warning;

/// Checks a request for estimates, and fills in any starting values that it leaves out.
pub fn plan(request: &EvaluationRequest, data: &Data, memory: u64) -> Result<Plan> {
    check_size(&request.model)?;
    let options = request.estimation.clone().unwrap_or_default();
    let mut request = EvaluationRequest {
        estimation: None,
        solver: Solver::default(),
        ..request.clone()
    };

    let omitted = omitted_covariances(&mut request.model);

    // Starting values come from the records, which can only be read with a whole model.
    fill_covariances(&mut request.model, &omitted, &|_, _| 1.0);
    let (checked, records) = Plan::for_estimates(&request, data, memory)?;
    let model = request.model.clone();
    fill_covariances(&mut request.model, &omitted, &|effect, row| {
        starting_variance(&model, &records, effect, row)
    });
    check_options(&options, &request, &omitted)?;

    let mut plan = Plan::from_sizes(&request, checked.sizes)?.for_covariances();
    plan.request.estimation = Some(options);
    Ok(plan)
}

/// The curves of a model, which may lack its covariances.
pub fn model_curves(table: &Table, model: &Model) -> Result<Vec<Curve>> {
    check_size(model)?;
    let mut model = model.clone();
    let omitted = omitted_covariances(&mut model);
    fill_covariances(&mut model, &omitted, &|_, _| 1.0);
    bend(&mut model);
    check_model(&model)?;
    curves(table, &model, omitted.is_empty())
}

/// For a dry run, which needs none: the request with stand-ins for the covariances that it leaves
/// out, or `None` where it has them all.
pub fn with_unit_covariances(request: &EvaluationRequest) -> Result<Option<EvaluationRequest>> {
    check_size(&request.model)?;
    let mut request = request.clone();
    let omitted = omitted_covariances(&mut request.model);
    fill_covariances(&mut request.model, &omitted, &|_, _| 1.0);
    Ok((!omitted.is_empty()).then_some(request))
}

pub fn stand_in_warning() -> Warning {
    let detail = "Some covariances were left out. That does for a check, but an evaluation needs \
        them: estimate the variances first";
    Warning::new("covariances_left_out", detail)
}

fn omitted_covariances(model: &mut Model) -> Vec<usize> {
    let given = model.covariances_mut().into_iter().enumerate();
    given
        .filter(|(_, rows)| rows.is_empty())
        .map(|(effect, _)| effect)
        .collect()
}

/// Gives some effects a diagonal covariance. `variance` takes the effect and the row.
fn fill_covariances(model: &mut Model, effects: &[usize], variance: &dyn Fn(usize, usize) -> f64) {
    for &effect in effects {
        let size = rows_of(model, effect).len();
        let rows = Matrix::zeros(size, size)
            .plus_diagonal(|row| variance(effect, row))
            .to_rows();
        *model.covariances_mut().swap_remove(effect) = rows;
    }
}

fn check_options(
    options: &Estimation,
    request: &EvaluationRequest,
    omitted: &[usize],
) -> Result<()> {
    free_parameters(&request.model, &options.hold)?;
    let is_omitted = |name: &str| {
        omitted
            .iter()
            .any(|&effect| effect_name(&request.model, effect) == name)
    };
    if let Some(at) = options
        .hold
        .iter()
        .position(|held| is_omitted(&held.effect))
    {
        let detail = "a covariance must be given for it, or any of its entries, to be held";
        return Err(Problem::request(format!("estimation.hold[{at}]"), detail));
    }

    if !(2..=10_000).contains(&options.draws) || options.max_iterations == 0 {
        let detail = "draws lies between 2 and 10,000, and max_iterations is at least 1";
        return Err(Problem::request("estimation", detail));
    }

    if request.model.threshold_trait().is_some() && options.choose != Choices::default() {
        let detail = "REML has no likelihood of a threshold trait to choose by; choose by validation instead";
        return Err(Problem::request("estimation.choose", detail));
    }

    let candidates = options.choose.candidates(request, "estimation.choose")?;
    if candidates.len() > 1 && options.traces == Traces::MonteCarlo {
        let detail =
            "Monte Carlo REML has no likelihood to choose by; choose by validation instead";
        return Err(Problem::request("estimation.choose", detail));
    }
    Ok(())
}

/// An equal share of the trait's variance for every term, allowing for the size of its covariate.
fn starting_variance(model: &Model, records: &Records, effect: usize, row: usize) -> f64 {
    let CovarianceRow {
        term,
        trait_index: j,
    } = rows_of(model, effect).swap_remove(row);
    // A liability has a residual variance of 1.
    if model.threshold_trait() == Some(j) {
        return if term.is_some() { 0.1 } else { 1.0 };
    }

    let values: Vec<f64> = (0..records.y.rows())
        .filter(|&record| records.residual.has(record, j))
        .map(|record| records.y[(record, j)])
        .collect();

    let covariate = term.and_then(|term| {
        let compiled = records
            .others
            .iter()
            .chain([&records.genetic])
            .find(|compiled| compiled.name == model.random[effect].name)?;
        compiled
            .terms
            .iter()
            .find(|candidate| candidate.name == term.name)?
            .covariate
            .as_ref()
    });

    let square = covariate.map_or(1.0, |values| {
        mean(&values.iter().map(|value| value * value).collect::<Vec<_>>())
    });
    let terms: usize = model
        .random
        .iter()
        .map(|effect| effect.all_terms().len())
        .sum();

    Some(covariance(&values, &values) / (terms + 1) as f64 / square)
        .filter(|variance| variance.is_normal())
        .unwrap_or(1.0)
}

/// The bytes that the job may take; the engine is chosen to fit within them. Refuses what no engine
/// can fit.
pub fn memory(plan: &Plan, limit: u64) -> Result<u64> {
    let sizes = &plan.sizes;
    let options = plan.request.estimation.clone().unwrap_or_default();
    let observations = (sizes.records * sizes.traits) as u64;

    // Every engine holds a working vector for each parameter, and a few copies of their information
    // matrix.
    let parameters = free_parameters(&plan.request.model, &options.hold)?.len() as u64;
    plan.check_memory(limit)?;
    let needed = plan.memory_without_calls() + 8 * parameters * (observations + 8 * parameters);
    let advice = format!(
        "it has {parameters} covariances to estimate; hold some, or estimate fewer traits at a time"
    );
    check_fit(needed, limit, &advice).map_err(|problem| problem.at("model"))?;

    let genomic_block = (sizes.genotyped * sizes.values_per_animal) as u64;
    let sparse =
        4000 * (sizes.animals * sizes.values_per_animal.pow(2)) as u64 + 48 * genomic_block.pow(2);
    let exact = sparse.min(dense_bytes(observations as usize));
    let monte_carlo = 8 * observations * (options.draws as u64 + 60);
    Ok((needed + exact.max(monte_carlo)).min(limit))
}

pub(super) fn dense_bytes(observations: usize) -> u64 {
    (observations as u64).saturating_pow(2).saturating_mul(32)
}
