//! Exact errors of a few animals, or of a few sums of them, by iteration.

use rayon::prelude::*;

use super::sample::is_small;
use crate::genetics::model::design::MixedModel;
use crate::genetics::solving::{Effort, Equations, RecordSystem};
use crate::numerics::Precision;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::TOGETHER;
use crate::numerics::vector::{add_scaled, dot};
use crate::problem::Result;
use crate::progress::Progress;

/// The bound of a sampled reliability's error, on average.
const PRECISION: f64 = 5e-4;

/// Solves for covariances that run side by side. It is not the number of threads, on which no
/// result may depend.
pub const SIDE_BY_SIDE: usize = 2;

/// The sums that share one solve, where an animal has so many values: the packed product is
/// quickest with its kernel full.
pub fn sums_in_a_solve(values: usize) -> usize {
    (TOGETHER / values).max(1)
}

/// One animal's value in one component.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub node: usize,
    pub component: usize,
}

/// Solves for single error variances.
pub enum Sampler<'a> {
    Records(Box<RecordSystem<'a>>),
    /// meBLUP has no covariance to multiply by.
    Equations(Box<Equations<'a>>),
}

impl<'a> Sampler<'a> {
    pub fn new(model: MixedModel<'a>, progress: &Progress) -> Result<Self> {
        if model.relationships.has_covariance() {
            return Ok(Self::Records(Box::new(RecordSystem::new(
                model,
                Effort::CALIBRATION,
                progress,
            )?)));
        }
        let mut equations = Equations::new(model, progress)?;
        equations.prepare(1.0, progress)?;
        Ok(Self::Equations(Box::new(equations)))
    }

    pub fn model(&self) -> MixedModel<'a> {
        match self {
            Self::Records(system) => system.model,
            Self::Equations(equations) => equations.model,
        }
    }

    fn together(&self) -> usize {
        sums_in_a_solve(self.model().design.genetic.places.len())
    }

    /// The sums that are solved for at one time.
    pub fn lot(&self) -> usize {
        SIDE_BY_SIDE * self.together()
    }

    /// One solve of a large model keeps many threads busy, and its vectors take gigabytes.
    fn solves_at_once(&self) -> usize {
        let threads = rayon::current_num_threads();
        if is_small(self.model()) {
            threads
        } else {
            threads.min(SIDE_BY_SIDE)
        }
    }

    /// Runs `solve` on a few items at a time. Threads that wait inside one solve would start
    /// others, each with its own vectors, so they go in small lots.
    pub fn in_lots<I: Sync, O: Send>(
        &self,
        items: &[I],
        progress: &Progress,
        solve: impl Fn(&[I]) -> Result<Vec<O>> + Sync,
    ) -> Result<Vec<O>> {
        let mut found = Vec::new();
        for lot in items.chunks(self.together() * self.solves_at_once()) {
            progress.advance(found.len(), items.len())?;
            let solved = lot
                .par_chunks(self.together())
                .map(&solve)
                .collect::<Result<Vec<_>>>()?;
            found.extend(solved.into_iter().flatten());
        }
        Ok(found)
    }

    /// The weights on all nodes of a sum of some values, each with its factor and in units of its
    /// genetic standard deviation.
    pub fn sum_of(&self, values: impl Iterator<Item = (Wanted, f64)>) -> Matrix {
        let MixedModel {
            design,
            relationships,
        } = self.model();
        let mut weights = Matrix::zeros(relationships.nodes(), self.model().width());
        for (Wanted { node, component }, factor) in values {
            let deviation = design.components[component].variance.sqrt();
            add_scaled(
                weights.row_mut(node),
                factor / deviation,
                design.weights_of(component),
            );
        }
        relationships.weights_on_nodes(weights)
    }

    fn compact(&self, sums: &[Matrix]) -> Vec<Matrix> {
        sums.iter()
            .map(|sum| self.model().design.genetic.compact(sum))
            .collect()
    }

    /// Each in units of its genetic variance, from a solve of its own.
    pub fn error_variances(&self, wanted: &[Wanted], progress: &Progress) -> Result<Vec<f64>> {
        self.in_lots(wanted, progress, |wanted| {
            let sums = Vec::from_iter(
                wanted
                    .iter()
                    .map(|&value| self.sum_of([(value, 1.0)].into_iter())),
            );
            match self {
                Self::Records(system) => system.errors(Precision::Rough).variances(
                    &self.compact(&sums),
                    PRECISION,
                    progress,
                ),
                Self::Equations(_) => {
                    let covariances = self.solve_together(&sums, PRECISION.sqrt(), progress)?;
                    Ok(sums
                        .iter()
                        .zip(covariances)
                        .map(|(weights, found)| dot(weights.data(), found.data()))
                        .collect())
                }
            }
        })
    }

    /// For each weighted sum of the nodes' values, the covariances of its error with theirs, to a
    /// bound in the energy norm.
    pub fn error_covariances(
        &self,
        sums: &[Matrix],
        bound: f64,
        progress: &Progress,
    ) -> Result<Vec<Matrix>> {
        self.in_lots(sums, progress, |sums| {
            self.solve_together(sums, bound, progress)
        })
    }

    /// The same for the few sums that [`Self::in_lots`] gives at a time.
    pub fn solve_together(
        &self,
        sums: &[Matrix],
        bound: f64,
        progress: &Progress,
    ) -> Result<Vec<Matrix>> {
        match self {
            Self::Records(system) => {
                let found = system.errors(Precision::Rough).covariances(
                    &self.compact(sums),
                    bound,
                    progress,
                )?;
                Ok(found
                    .into_iter()
                    .map(|found| system.model.design.genetic.padded(found))
                    .collect())
            }
            // These equations only estimate their error, and can be far off where groups are part
            // of A.
            Self::Equations(equations) => sums
                .iter()
                .map(|weights| equations.error_covariances(weights, 0.1 * bound, progress))
                .collect(),
        }
    }
}
