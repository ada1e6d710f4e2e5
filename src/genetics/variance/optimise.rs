//! Average-information steps, kept safe.
//!
//! A plain step is taken while it keeps every matrix positive definite and raises the likelihood. Once one would
//! not, a barrier τ·Σ log|G| joins the objective and τ shrinks tenfold each time the steps settle. That slides along
//! a boundary where shortened steps would stick to it, and ends within τ of the best likelihood.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::engine::Point;
use super::parameters::{Parameter, barrier, invert_information, moved};
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::dot;
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

const FIRST_BARRIER: f64 = 0.1;
const LAST_BARRIER: f64 = 1e-5;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Iteration {
    /// Null under Monte Carlo.
    pub log_likelihood: Option<f64>,
    /// Every covariance's lower triangle, in the order of `covariances`.
    pub values: Vec<f64>,
    /// The step that led here: `start`, `average_information`, or `safe` where it was shortened or held off a boundary.
    pub step: String,
}

pub struct Optimum {
    pub matrices: Vec<Matrix>,
    pub point: Point,
    pub path: Vec<Iteration>,
    /// The effects whose matrices are at the edge of what is possible.
    pub at_boundary: Vec<usize>,
}

/// Whether a matrix stays above a share of itself.
fn stays(new: &Matrix, old: &Matrix, share: f64) -> bool {
    Cholesky::new(new.clone().plus(-share, old)).is_some()
}

/// The Newton step under a barrier of this weight, and the gain that it expects.
fn newton(matrices: &[Matrix], free: &[Parameter], point: &Point, weight: f64) -> (Vec<f64>, f64) {
    let (_, slope, curvature) = barrier(matrices, free).expect("every step keeps the matrices positive definite");
    let gradient = Matrix::from_column(point.gradient.clone()).plus(weight, &Matrix::from_column(slope));
    let step = invert_information(&point.information.clone().plus(weight, &curvature)).0.times(&gradient).into_data();
    let gain = dot(&step, gradient.data());
    (step, gain)
}

pub fn maximise(
    mut matrices: Vec<Matrix>,
    free: &[Parameter],
    max_iterations: usize,
    progress: &Progress,
    evaluate: &mut dyn FnMut(&[Matrix]) -> Result<Point>,
) -> Result<Optimum> {
    let (mut point, mut weight, mut path, mut kind) = (evaluate(&matrices)?, 0.0, Vec::new(), "start");
    // In units of log-likelihood. Monte Carlo gradients carry the error of their solves.
    let settled = if point.log_likelihood.is_some() { 1e-8 } else { 1e-4 };
    let objective = |matrices: &[Matrix], point: &Point, weight: f64| {
        Some(point.log_likelihood? + weight * barrier(matrices, free)?.0)
    };
    loop {
        let values = matrices
            .iter()
            .flat_map(|matrix| (0..matrix.rows()).flat_map(|row| matrix.row(row)[..=row].to_vec()))
            .collect();
        path.push(Iteration { log_likelihood: point.log_likelihood, values, step: kind.into() });
        let leaves = |step: &[f64], share: f64| {
            Vec::from_iter(
                moved(&matrices, free, step, 1.0).iter().zip(&matrices).map(|(new, old)| !stays(new, old, share)),
            )
        };
        let (mut step, mut gain) = newton(&matrices, free, &point, weight);
        if weight == 0.0 && leaves(&step, 0.05).contains(&true) {
            weight = FIRST_BARRIER;
            (step, gain) = newton(&matrices, free, &point, weight);
        }
        while weight > 1.5 * LAST_BARRIER && gain < (0.3 * weight).max(settled) {
            weight /= 10.0;
            (step, gain) = newton(&matrices, free, &point, weight);
        }
        progress.iterate(path.len() - 1, gain)?;
        if gain < settled.max(0.03 * weight) {
            // At a boundary the barrier is all that holds a matrix up: with a tenth of it, the step gives most of it away.
            let pressed = leaves(&newton(&matrices, free, &point, weight / 10.0).0, 0.5);
            return Ok(Optimum {
                at_boundary: (0..pressed.len()).filter(|&effect| weight > 0.0 && pressed[effect]).collect(),
                matrices,
                point,
                path,
            });
        }
        if path.len() > max_iterations {
            let detail = format!(
                "REML has not converged after {max_iterations} iterations; the next step would still gain about {:.1e} in log-likelihood",
                gain / 2.0
            );
            return Err(Problem::new(Code::NotConverged, detail).at("estimation.max_iterations"));
        }
        let (before, mut length) = (objective(&matrices, &point, weight), 1.0);
        loop {
            let next = moved(&matrices, free, &step, length);
            let is_inside = next.iter().zip(&matrices).all(|(new, old)| stays(new, old, 0.05));
            let found = is_inside.then(|| evaluate(&next)).transpose()?;
            // Rounding in the likelihood of many records is about this large.
            if let Some(found) = found.filter(|found| {
                before
                    .zip(objective(&next, found, weight))
                    .is_none_or(|(before, after)| after >= before - 1e-10 * before.abs())
            }) {
                (matrices, point, kind) =
                    (next, found, if length == 1.0 && weight == 0.0 { "average_information" } else { "safe" });
                break;
            }
            length *= if is_inside { 0.5 } else { 0.8 };
            if length < 1e-8 {
                return Err(Problem::new(
                    Code::NotConverged,
                    "REML found no step that raises the likelihood; try other starting values or a simpler model",
                ));
            }
        }
    }
}
