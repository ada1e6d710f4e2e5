//! What the seven steps found for every node and component, which calibration then corrects.

use super::axes::Axes;
use super::directions::Directions;
use super::sampler::{Sampler, Wanted};
use super::{Approximation, shared_errors};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

/// Error variances in units of the genetic ones, with a row for each node and a column for each
/// component.
pub struct Approximations {
    pub(super) given_shared: Matrix,
    pub(super) shared: Matrix,
    pub(super) by_pedigree: Matrix,
    /// For each node.
    pub(super) variances: Vec<f64>,
    pub(super) through_loops: Vec<f64>,
    /// Until the errors along them are solved for.
    pub(super) axes: Option<Axes>,
}

impl Approximations {
    /// Solves the real model for the errors along the axes. Returns a row for each wanted value;
    /// the product of two rows is the covariance that they have through those errors.
    pub fn solve_shared(
        &mut self,
        directions: &Directions,
        sampler: &Sampler,
        wanted: &[Wanted],
        progress: &Progress,
    ) -> Result<Matrix> {
        let Some(axes) = self.axes.take() else {
            return Ok(Matrix::zeros(wanted.len(), 0));
        };
        progress.step("shared errors")?;
        let found = shared_errors::in_real_model(&axes, sampler, directions, wanted, progress)?;
        self.shared = found.variances;
        Ok(found.of_wanted)
    }

    pub fn of(&self, node: usize, component: usize) -> Approximation {
        let variance = self.variances[node];
        Approximation {
            given_shared: self.given_shared[(node, component)] / variance,
            shared: self.shared[(node, component)] / variance,
            variance,
            pedigree: self.by_pedigree[(node, component)],
            through_loops: self.through_loops[node],
        }
    }
}
