//! Variance components by average-information REML.

mod dense;
mod doubts;
mod engine;
mod monte_carlo;
mod optimise;
mod parameters;
mod sparse;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::engine::{Engine, Free};
use self::optimise::Ending;
pub use self::optimise::Iteration;
pub use self::parameters::Estimate;
use self::parameters::{Reporter, free_parameters, invert_information, matrices, rows_of, with_matrices};
use super::model::{FixedFit, MixedModel, Records};
use super::plan::{Data, Plan, check_fit, check_size};
use super::request::{Estimation, EvaluationRequest, Method, Model, Solver, Traces, yes};
use super::study::Study;
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::{covariance, mean};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;
use crate::warning::Warning;

/// `auto` is exact while an iteration takes no more multiplications than this: about a quarter of a minute.
const AFFORDABLE_WORK: f64 = 1e12;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct VarianceEstimates {
    /// The request's model with the estimates in place, ready to submit.
    pub model: Model,
    /// The request's method, with any chosen settings in place.
    pub method: Method,
    /// False where REML could not go on. The estimates are then its last, and not those of the highest likelihood.
    #[serde(default = "yes")]
    pub converged: bool,
    /// `sparse`, `dense` or `monte_carlo`.
    pub traces: Traces,
    /// Restricted. Null under Monte Carlo, as is the AIC.
    pub log_likelihood: Option<f64>,
    pub aic: Option<f64>,
    pub covariances: Vec<Estimate>,
    pub heritabilities: Vec<Estimate>,
    pub correlations: Vec<Estimate>,
    pub iterations: Vec<Iteration>,
    /// Every combination of `estimation.choose`.
    pub candidates: Vec<Candidate>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Candidate {
    pub method: Method,
    pub log_likelihood: f64,
}

/// Checks a request for estimates, and fills in any starting values that it leaves out.
pub fn plan(request: &EvaluationRequest, data: &Data, memory: u64) -> Result<Plan> {
    check_size(&request.model)?;
    let (mut request, options) = (request.clone(), request.estimation.clone().unwrap_or_default());
    let omitted: Vec<bool> = request
        .model
        .random
        .iter()
        .map(|effect| effect.covariance.is_empty())
        .chain([request.model.residual.is_empty()])
        .collect();
    let fill = |model: &mut Model, variance: &dyn Fn(usize, usize) -> f64| {
        for effect in (0..omitted.len()).filter(|&effect| omitted[effect]) {
            let size = rows_of(model, effect).len();
            let rows = Matrix::zeros(size, size).plus_diagonal(|row| variance(effect, row)).to_rows();
            *model.random.get_mut(effect).map_or(&mut model.residual, |effect| &mut effect.covariance) = rows;
        }
    };
    fill(&mut request.model, &|_, _| 1.0);
    (request.estimation, request.solver) = (None, Solver::default());
    let (checked, records) = Plan::for_estimates(&request, data, memory)?;
    let model = request.model.clone();
    fill(&mut request.model, &|effect, row| starting_variance(&model, &records, effect, row));
    free_parameters(&request.model, &options.hold)?;
    if let Some(at) = options.hold.iter().position(|held| {
        (0..omitted.len()).any(|effect| omitted[effect] && parameters::effect_name(&model, effect) == held.effect)
    }) {
        return Err(Problem::request(
            format!("estimation.hold[{at}]"),
            "a covariance must be given for it, or any of its entries, to be held",
        ));
    }
    if !(2..=10_000).contains(&options.draws) || options.max_iterations == 0 {
        return Err(Problem::request(
            "estimation",
            "draws lies between 2 and 10,000, and max_iterations is at least 1",
        ));
    }
    let candidates = options.choose.candidates(&request, "estimation.choose")?;
    if candidates.len() > 1 && options.traces == Traces::MonteCarlo {
        return Err(Problem::request(
            "estimation.choose",
            "Monte Carlo REML has no likelihood to choose by; choose by validation instead",
        ));
    }
    let plan = Plan::from_sizes(&request, checked.sizes)?.for_covariances();
    Ok(Plan { request: EvaluationRequest { estimation: Some(options), ..plan.request.clone() }, ..plan })
}

/// An equal share of the trait's variance for every term, allowing for the size of its covariate.
fn starting_variance(model: &Model, records: &Records, effect: usize, row: usize) -> f64 {
    let (term, j) = rows_of(model, effect).swap_remove(row);
    let values: Vec<f64> = (0..records.y.rows())
        .filter(|&record| records.residual.has(record, j))
        .map(|record| records.y[(record, j)])
        .collect();
    let own = term.and_then(|term| {
        let compiled = records
            .others
            .iter()
            .chain([&records.genetic])
            .find(|compiled| compiled.name == model.random[effect].name)?;
        compiled.terms.iter().find(|own| own.name == term.name)?.covariate.as_ref()
    });
    let square = own.map_or(1.0, |values| mean(&values.iter().map(|value| value * value).collect::<Vec<_>>()));
    let terms: usize = model.random.iter().map(|effect| effect.all_terms().len()).sum();
    Some(covariance(&values, &values) / (terms + 1) as f64 / square)
        .filter(|variance| variance.is_normal())
        .unwrap_or(1.0)
}

/// The bytes that the job may take; the engine is chosen to fit within them. Refuses what no engine can fit.
pub fn memory(plan: &Plan, limit: u64) -> Result<u64> {
    let sizes = &plan.sizes;
    let options = plan.request.estimation.clone().unwrap_or_default();
    let observations = (sizes.records * sizes.traits) as u64;

    // Every engine holds a working vector for each parameter, and a few copies of their information matrix.
    let parameters = free_parameters(&plan.request.model, &options.hold)?.len() as u64;
    let needed = plan.check_memory(limit)? + 8 * parameters * (observations + 8 * parameters);
    let advice = format!("it has {parameters} covariances to estimate; hold some, or estimate fewer traits at a time");
    check_fit(needed, limit, &advice).map_err(|problem| problem.at("model"))?;

    let genomic_block = (sizes.genotyped * sizes.values_per_animal) as u64;
    let sparse = 4000 * (sizes.animals * sizes.values_per_animal.pow(2)) as u64 + 48 * genomic_block.pow(2);
    let exact = sparse.min(dense_bytes(observations as usize));
    let monte_carlo = 8 * observations * (options.draws as u64 + 60);
    Ok((needed + exact.max(monte_carlo)).min(limit))
}

fn dense_bytes(observations: usize) -> u64 {
    (observations as u64).saturating_pow(2).saturating_mul(32)
}

fn choose_engine(
    model: MixedModel,
    options: &Estimation,
    memory: u64,
    progress: &Progress,
) -> Result<(Box<dyn Engine>, Traces)> {
    let (observations, genomic) = (model.design.observations(), model.relationships.genomic.as_deref());
    let dense_fits = || check_fit(dense_bytes(observations), memory, "Monte Carlo REML needs no dense matrix");
    let has_covariance = genomic.is_none_or(|genomic| genomic.has_covariance());
    // Filling V and summing the traces cost about as much per entry as a thousand multiplications in a factor.
    let dense_work = if has_covariance && dense_fits().is_ok() {
        (observations as f64).powi(2) * (observations as f64 / 2.0 + 1000.0)
    } else {
        f64::INFINITY
    };
    let block_work = (genomic.map_or(0, |genomic| genomic.len()) as f64 * model.width() as f64).powi(2);
    let most_work = match options.traces {
        Traces::Sparse => f64::INFINITY,
        Traces::Auto if has_covariance => dense_work.min(AFFORDABLE_WORK),
        Traces::Auto | Traces::Exact => dense_work,
        Traces::Dense | Traces::MonteCarlo => -1.0,
    };
    if block_work * (block_work.sqrt() / 2.0 + 1000.0) <= most_work {
        match sparse::SparseEngine::new(model, most_work, memory, progress) {
            Ok(Some(engine)) => return Ok((Box::new(engine), Traces::Sparse)),
            Err(problem)
                if most_work.is_infinite()
                    || !matches!(problem.code, Code::NotEnoughMemory | Code::NotPositiveDefinite) =>
            {
                return Err(problem);
            }
            _ => {}
        }
    }
    if options.traces == Traces::MonteCarlo || (options.traces == Traces::Auto && dense_work > AFFORDABLE_WORK) {
        return Ok((
            Box::new(monte_carlo::MonteCarloEngine::new(model, options.draws, options.seed)?),
            Traces::MonteCarlo,
        ));
    }
    if !has_covariance {
        return Err(Problem::request("estimation.traces", "meblup has no covariance matrix to make dense; use sparse"));
    }
    dense_fits()?;
    Ok((Box::new(dense::DenseEngine::new(model, progress)?), Traces::Dense))
}

/// Starting values far from the data's scale cost many iterations, so each trait's are scaled to it.
fn rescaled(study: &Study, progress: &Progress) -> Result<Vec<Matrix>> {
    let (model, design, mut left) = (&study.plan.request.model, &study.design, study.design.y.clone());
    FixedFit::new(study.model(), progress)?.remove(left.data_mut(), study.design.zeros().data_mut());
    let scale = |j: usize| {
        let own: Vec<usize> = (0..design.records()).filter(|&record| design.residual.has(record, j)).collect();
        let fitted =
            design.estimable.iter().skip(j).step_by(design.traits.len()).filter(|&&estimable| estimable).count();
        let squares = |values: &Matrix| own.iter().map(|&record| values[(record, j)].powi(2)).sum::<f64>();
        if own.len() <= fitted || squares(&left) <= 1e-20 * squares(&design.y) {
            return Err(Problem::data(format!(
                "the fixed effects explain all of {}, so no variance is left to estimate",
                design.traits[j]
            )));
        }
        let ratio = squares(&left) / (own.len() - fitted) as f64 / design.shares.phenotypic_variance(model, j);
        Ok(if (0.5..2.0).contains(&ratio) { 1.0 } else { ratio.sqrt() })
    };
    let scales = (0..design.traits.len()).map(scale).collect::<Result<Vec<f64>>>()?;
    let scaled = |(effect, matrix): (usize, &Matrix)| {
        let rows = rows_of(model, effect);
        Matrix::from_fn(rows.len(), rows.len(), |a, b| matrix[(a, b)] * scales[rows[a].1] * scales[rows[b].1])
    };
    Ok(matrices(model).iter().enumerate().map(scaled).collect())
}

fn fit(
    mut study: Study,
    options: &Estimation,
    memory: u64,
    progress: &Progress,
) -> Result<(VarianceEstimates, Vec<Warning>)> {
    progress.step("equations")?;
    doubts::check_traits_independent(&study.design)?;
    let (given, mut warnings) = (study.plan.request.model.clone(), std::mem::take(&mut study.warnings));
    let (free, scaled) = (free_parameters(&given, &options.hold)?, rescaled(&study, progress)?);
    let (start, placed) =
        (if options.hold.is_empty() { scaled } else { matrices(&given) }, Free::new(&free, &given, &study.design));
    let (mut engine, traces) = choose_engine(study.model(), options, memory, progress)?;
    progress.step("REML")?;
    let found = optimise::maximise(start, &free, options.max_iterations, progress, &mut |matrices| {
        study.design.set_covariances(&with_matrices(&given, matrices))?;
        engine.evaluate(study.model(), &placed, progress)
    })?;
    let (model, (covariance, flat)) =
        (with_matrices(&given, &found.matrices), invert_information(&found.point.information));
    warnings.extend(doubts::about_parameters(&model, &study.design, &free, &covariance, &flat));
    let shares = &study.design.shares;
    warnings.extend(found.at_boundary.iter().map(|&effect| parameters::at_boundary(&model, shares, effect)));
    let sampling = found.point.gradient_noise.map(|noise| covariance.times(&noise).times(&covariance));
    let reporter = Reporter {
        model: &model,
        shares,
        free: &free,
        covariance: &covariance,
        sampling: sampling.as_ref(),
        unidentified: flat.concat(),
    };
    let ([covariances, heritabilities, correlations], log_likelihood) = (reporter.all()?, found.point.log_likelihood);
    let (aic, method) = (log_likelihood.map(|value| 2.0 * (free.len() as f64 - value)), study.plan.request.method);
    let estimates = VarianceEstimates {
        model,
        method,
        converged: found.ending == Ending::Converged,
        traces,
        log_likelihood,
        aic,
        covariances,
        heritabilities,
        correlations,
        iterations: found.path,
        candidates: Vec::new(),
    };

    match found.ending {
        Ending::Converged => {}
        Ending::Stuck => {
            let detail = "REML found no step that raises the likelihood. These are its last estimates, and not the best; \
                          try other starting values or a simpler model";
            warnings.insert(0, Warning::new("reml_not_converged", detail));
        }
        Ending::OutOfIterations(gain) => return Err(out_of_iterations(&estimates, gain)),
    }
    Ok((estimates, warnings))
}

fn out_of_iterations(last: &VarianceEstimates, gain: f64) -> Problem {
    let detail = format!(
        "REML has not converged after {} iterations; the next step would still gain about {gain:.1e} in \
         log-likelihood. To go on, start from its last estimates, in last_result",
        last.iterations.len() - 1
    );
    Problem::new(Code::NotConverged, detail).at("estimation.max_iterations").with_last_result(serde_json::json!(last))
}

/// `prepare` compiles a plan against the data; it is called once for each candidate of `estimation.choose`.
pub fn estimate(
    plan: &Plan,
    prepare: &dyn Fn(Plan) -> Result<Study>,
    memory: u64,
    progress: &Progress,
) -> Result<(VarianceEstimates, Vec<Warning>)> {
    let mut options = plan.request.estimation.clone().unwrap_or_default();
    let requests = options.choose.candidates(&plan.request, "estimation.choose")?;
    if requests.len() > 1 && options.traces == Traces::Auto {
        options.traces = Traces::Exact;
    }
    let run = |request: &EvaluationRequest| {
        fit(prepare(Plan::from_sizes(request, plan.sizes)?.for_covariances())?, &options, memory, progress)
    };
    let fits = requests.iter().map(run).collect::<Result<Vec<_>>>()?;
    let candidate = |(found, _): &(VarianceEstimates, _)| {
        Some(Candidate { method: found.method.clone(), log_likelihood: found.log_likelihood? })
    };
    let candidates: Vec<Candidate> = fits.iter().filter(|_| requests.len() > 1).filter_map(candidate).collect();
    let best =
        fits.into_iter().reduce(|best, next| if next.0.log_likelihood > best.0.log_likelihood { next } else { best });
    best.map(|(found, warnings)| (VarianceEstimates { candidates, ..found }, warnings))
        .ok_or_else(|| Problem::internal("there was no candidate"))
}
