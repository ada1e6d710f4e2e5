//! Which engine computes the traces.

use super::dense::DenseEngine;
use super::engine::Engine;
use super::monte_carlo::MonteCarloEngine;
use super::planning::dense_bytes;
use super::sparse::SparseEngine;
use crate::genetics::inputs::request::{Estimation, Traces};
use crate::genetics::model::design::MixedModel;
use crate::genetics::model::plan::check_fit;
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

/// `auto` is exact while an iteration takes no more multiplications than this: about a quarter of a
/// minute.
const AFFORDABLE_WORK: f64 = 1e12;

/// Multiplications in an iteration with a dense matrix of this size. Filling it and summing the
/// traces cost about as much per entry as a thousand multiplications in a factor.
fn dense_work(size: usize) -> f64 {
    (size as f64).powi(2) * (size as f64 / 2.0 + 1000.0)
}

/// `None` where the equations take more than `most_work`, or cannot be had and another engine may
/// do.
fn sparse_engine(
    model: MixedModel,
    most_work: f64,
    memory: u64,
    progress: &Progress,
) -> Result<Option<SparseEngine>> {
    let genotyped = model
        .relationships
        .genomic
        .as_ref()
        .map_or(0, |genomic| genomic.len());
    if dense_work(genotyped * model.width()) > most_work {
        return Ok(None);
    }

    match SparseEngine::new(model, most_work, memory, progress) {
        Err(problem)
            if most_work.is_finite()
                && matches!(
                    problem.code,
                    Code::NotEnoughMemory | Code::NotPositiveDefinite
                ) =>
        {
            Ok(None)
        }
        outcome => outcome,
    }
}

pub(super) fn choose_engine(
    model: MixedModel,
    options: &Estimation,
    memory: u64,
    progress: &Progress,
) -> Result<Box<dyn Engine>> {
    let observations = model.design.observations();
    let has_covariance = model.relationships.has_covariance();
    let dense_fits = check_fit(
        dense_bytes(observations),
        memory,
        "Monte Carlo REML needs no dense matrix",
    );
    let dense_work = if has_covariance && dense_fits.is_ok() {
        dense_work(observations)
    } else {
        f64::INFINITY
    };

    let most_sparse_work = match options.traces {
        Traces::Sparse => Some(f64::INFINITY),
        Traces::Auto if has_covariance => Some(dense_work.min(AFFORDABLE_WORK)),
        Traces::Auto | Traces::Exact => Some(dense_work),
        Traces::Dense | Traces::MonteCarlo => None,
    };
    if let Some(most_work) = most_sparse_work
        && let Some(engine) = sparse_engine(model, most_work, memory, progress)?
    {
        return Ok(Box::new(engine));
    }

    let is_too_costly = options.traces == Traces::Auto && dense_work > AFFORDABLE_WORK;
    if options.traces == Traces::MonteCarlo || is_too_costly {
        return Ok(Box::new(MonteCarloEngine::new(
            model,
            options.draws,
            options.seed,
        )?));
    }

    if !has_covariance {
        let detail = "meblup has no covariance matrix to make dense; use sparse";
        return Err(Problem::request("estimation.traces", detail));
    }
    dense_fits?;
    Ok(Box::new(DenseEngine::new(model, progress)?))
}
