//! Average-information steps, kept safe.
//!
//! A plain step is taken while it keeps every matrix positive definite and raises the likelihood.
//! Once one would not, a barrier τ·Σ log|G| joins the objective and τ shrinks tenfold each time the
//! steps settle. That slides along a boundary where shortened steps would stick to it, and ends
//! within τ of the best likelihood.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::engine::Point;
use super::parameters::{Barrier, Parameter, barrier, invert_information, moved};
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::dot;
use crate::problem::{Code, Result};
use crate::progress::Progress;

const FIRST_BARRIER: f64 = 0.1;
const LAST_BARRIER: f64 = 1e-5;
/// Near a boundary, rounding may stop the steps before the last barrier. From this one on, that
/// loses nothing of use.
const SMALL_BARRIER: f64 = 1.5e-3;
/// A step keeps each matrix above this share of itself.
const LEAST_SHARE: f64 = 0.05;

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
    pub ending: Ending,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Converged,
    /// No step along the last direction raised the likelihood.
    Stuck,
    /// With what the next step would have gained in log-likelihood.
    OutOfIterations(f64),
}

/// Whether a matrix stays above a share of itself.
fn stays(new: &Matrix, old: &Matrix, share: f64) -> bool {
    Cholesky::new(new.clone().plus(-share, old)).is_some()
}

/// A Newton step, and twice the gain in log-likelihood that it expects.
struct Step {
    changes: Vec<f64>,
    gain: f64,
}

type Evaluate<'a> = &'a mut dyn FnMut(&[Matrix]) -> Result<Point>;

struct Search<'a> {
    free: &'a [Parameter],
    matrices: Vec<Matrix>,
    point: Point,
    /// τ.
    barrier: f64,
    /// A gain below this is none.
    settled: f64,
}

impl Search<'_> {
    fn newton(&self, weight: f64) -> Step {
        let Barrier {
            gradient: slope,
            curvature,
            ..
        } = barrier(&self.matrices, self.free)
            .expect("every step keeps the matrices positive definite");
        let gradient = Matrix::from_column(self.point.gradient.clone())
            .plus(weight, &Matrix::from_column(slope));
        let information = self.point.information.clone().plus(weight, &curvature);
        let covariance = invert_information(&information).covariance;
        let changes = covariance.times(&gradient).into_data();
        Step {
            gain: dot(&changes, gradient.data()),
            changes,
        }
    }

    /// The effects whose matrices a whole step would take below a share of themselves.
    fn pressed(&self, step: &Step, share: f64) -> Vec<usize> {
        let next = moved(&self.matrices, self.free, &step.changes, 1.0);
        (0..next.len())
            .filter(|&effect| !stays(&next[effect], &self.matrices[effect], share))
            .collect()
    }

    /// Raises the barrier where a plain step would leave, and lowers it for as long as the steps
    /// are settled.
    fn next_step(&mut self) -> Step {
        let mut step = self.newton(self.barrier);
        if self.barrier == 0.0 && !self.pressed(&step, LEAST_SHARE).is_empty() {
            self.barrier = FIRST_BARRIER;
            step = self.newton(self.barrier);
        }
        while self.barrier > 1.5 * LAST_BARRIER
            && step.gain < (0.3 * self.barrier).max(self.settled)
        {
            self.barrier /= 10.0;
            step = self.newton(self.barrier);
        }
        step
    }

    /// `None` under Monte Carlo.
    fn objective(&self, matrices: &[Matrix], point: &Point) -> Option<f64> {
        Some(point.log_likelihood? + self.barrier * barrier(matrices, self.free)?.value)
    }

    /// Moves by the longest part of the step that raises the objective, and returns that part.
    fn advance(&mut self, step: &Step, evaluate: Evaluate) -> Result<Option<f64>> {
        // Rounding in the likelihood of many records is about this large.
        let floor = self
            .objective(&self.matrices, &self.point)
            .map(|before| before - 1e-10 * before.abs());
        let mut length = 1.0;
        while length >= 1e-8 {
            let next = moved(&self.matrices, self.free, &step.changes, length);
            if !next
                .iter()
                .zip(&self.matrices)
                .all(|(new, old)| stays(new, old, LEAST_SHARE))
            {
                length *= 0.8;
                continue;
            }

            match evaluate(&next) {
                Ok(point)
                    if self
                        .objective(&next, &point)
                        .zip(floor)
                        .is_none_or(|(after, floor)| after >= floor) =>
                {
                    self.matrices = next;
                    self.point = point;
                    return Ok(Some(length));
                }
                Err(problem)
                    if !matches!(problem.code, Code::NotPositiveDefinite | Code::NotConverged) =>
                {
                    return Err(problem);
                }
                _ => length *= 0.5,
            }
        }

        Ok(None)
    }

    fn iteration(&self, step: &str) -> Iteration {
        let lower_triangle = |matrix: &Matrix| {
            Vec::from_iter((0..matrix.rows()).flat_map(|row| matrix.row(row)[..=row].to_vec()))
        };
        Iteration {
            log_likelihood: self.point.log_likelihood,
            values: self.matrices.iter().flat_map(lower_triangle).collect(),
            step: step.into(),
        }
    }

    fn finish(self, path: Vec<Iteration>, ending: Ending) -> Optimum {
        // At a boundary the barrier is all that holds a matrix up: with a tenth of it, the step
        // gives most of it away.
        let mut at_boundary = Vec::new();
        if self.barrier > 0.0 && ending == Ending::Converged {
            at_boundary = self.pressed(&self.newton(self.barrier / 10.0), 0.5);
        }
        Optimum {
            matrices: self.matrices,
            point: self.point,
            path,
            at_boundary,
            ending,
        }
    }
}

pub fn maximise(
    matrices: Vec<Matrix>,
    free: &[Parameter],
    max_iterations: usize,
    progress: &Progress,
    evaluate: Evaluate,
) -> Result<Optimum> {
    let point = evaluate(&matrices)?;
    // Monte Carlo gradients carry the error of their solves.
    let settled = if point.log_likelihood.is_some() {
        1e-8
    } else {
        1e-4
    };
    let mut search = Search {
        free,
        matrices,
        point,
        barrier: 0.0,
        settled,
    };
    let mut path = vec![search.iteration("start")];

    let ending = loop {
        let step = search.next_step();
        progress.iterate(path.len() - 1, step.gain)?;
        if step.gain < settled.max(0.03 * search.barrier) {
            break Ending::Converged;
        }
        if path.len() > max_iterations {
            break Ending::OutOfIterations(step.gain / 2.0);
        }

        match search.advance(&step, evaluate)? {
            Some(1.0) if search.barrier == 0.0 => {
                path.push(search.iteration("average_information"))
            }
            Some(_) => path.push(search.iteration("safe")),
            None if search.barrier > 0.0 && search.barrier < SMALL_BARRIER => {
                break Ending::Converged;
            }
            None => break Ending::Stuck,
        }
    };
    Ok(search.finish(path, ending))
}
