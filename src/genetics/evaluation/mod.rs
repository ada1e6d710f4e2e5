//! Solving the mixed model. Every method is an operator for the one conjugate gradient loop, or a matrix for the
//! direct solver; all give the same kind of [`Solution`].

mod deflation;
pub mod direct;
mod equations;
mod priors;
mod record_cg;
mod results;
mod start;
mod stopping;
#[cfg(test)]
mod tests;

pub use equations::Equations;
pub use record_cg::RecordSystem;
pub use results::{Counts, Fit, SolutionRow, Summary, other_solutions, snp_effects};
pub use start::Start;

use super::model::{FixedFit, MixedModel};
use super::plan::Plan;
use super::relationship::GenomicEffects;
use super::request::SolverName;
use crate::numerics::cg::{Convergence, State};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

pub struct Solution {
    /// The coefficients of the fixed effects, then of the other random ones.
    pub environment: Vec<f64>,
    /// A row per node, with any group part included; a group's own row is its effect.
    pub values: Matrix,
    pub effects: Option<GenomicEffects>,
    /// After `record-cg`: W'x, whose product with H ⊗ G₀ is exactly the values, less any fixed group part.
    pub adjoint: Option<Matrix>,
    /// After `record-cg`: x itself.
    pub unknowns: Option<Matrix>,
    pub convergence: Option<Convergence>,
    /// The inverse of fixed groups' information.
    pub group_covariance: Option<Matrix>,
}

/// Sees each iteration, and can ask for its breeding values.
pub type Observer<'a> = &'a (dyn Fn(&State, &mut dyn FnMut() -> Matrix) + Sync);

/// What a solve takes from its surroundings.
pub struct Control<'a> {
    pub progress: &'a Progress,
    /// Bytes that the work may take.
    pub memory: u64,
    /// The unknowns of an earlier attempt at the same solve.
    pub resume: Option<Vec<f64>>,
    pub observer: Option<Observer<'a>>,
}

impl<'a> Control<'a> {
    pub fn new(progress: &'a Progress, memory: u64) -> Self {
        Self { progress, memory, resume: None, observer: None }
    }

    fn start(&mut self, size: usize) -> Vec<f64> {
        self.resume.take().filter(|x| x.len() == size).unwrap_or_else(|| vec![0.0; size])
    }
}

pub fn solve(plan: &Plan, model: MixedModel, mut control: Control) -> Result<Solution> {
    let (progress, solver) = (control.progress, &plan.request.solver);
    progress.step("equations")?;
    match plan.route.solver {
        SolverName::RecordCg | SolverName::Auto => {
            let fit = FixedFit::new(model, progress)?;
            progress.step("solving")?;
            RecordSystem::new(&fit).solve(solver, &mut control)
        }
        SolverName::Direct => direct::solve(model, &control),
        name => {
            let mut equations = Equations::new(model, progress)?;
            let second_level = if name == SolverName::Pcg2 { solver.second_level.unwrap_or(100.0) } else { 1.0 };
            equations.prepare(second_level, progress)?;
            if let Some(size) = solver.subdomain_size {
                equations.deflate(size, progress)?;
            }
            progress.step("solving")?;
            equations.solve(solver, &mut control)
        }
    }
}
