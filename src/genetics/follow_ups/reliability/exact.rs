//! Exact prediction error variances: of all animals by selected inversion, or of a few by
//! iteration.
//!
//! They are those of the animals' deviations from their groups, so they leave out the groups'
//! error.

use rayon::prelude::*;

use crate::genetics::model::design::{FixedFit, MixedModel};
use crate::genetics::solving::direct::{Assembly, analyse, factor};
use crate::genetics::solving::{Equations, RecordSystem};
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::COLUMNS;
use crate::numerics::selected_inverse::SelectedInverse;
use crate::problem::Result;
use crate::progress::Progress;

/// Sampled reliabilities are right to this much on average.
const PRECISION: f64 = 5e-4;

/// A row per node and a column per component; `None` where the factor would take more than
/// `most_work` multiplications.
pub fn all(
    model: MixedModel,
    most_work: f64,
    memory: u64,
    progress: &Progress,
) -> Result<Option<Matrix>> {
    progress.step("equations")?;
    let matrix = Assembly::new(model, memory, progress)?.matrix(model);
    let analysis = analyse(&matrix, memory)?;
    if analysis.work() > most_work {
        return Ok(None);
    }
    progress.step("factoring")?;
    let factor = factor(&analysis, &matrix)?;
    drop(matrix);

    let places = &model.design.genetic.places;
    let equation =
        |node: usize, place: usize| model.design.environment_size() + node * model.width() + place;
    let nodes = model.relationships.nodes();
    let in_groups = |&place: &usize| {
        model.relationships.variance_in_groups(&|group| {
            let column = factor.solve(&Matrix::unit_columns(
                factor.order.len(),
                [equation(group, place)].into_iter(),
            ));
            Ok(Matrix::from_fn(nodes, 1, |node, _| {
                column[(equation(node, place), 0)]
            }))
        })
    };
    let in_groups = places.iter().map(in_groups).collect::<Result<Vec<_>>>()?;

    progress.step("selected inverse")?;
    let inverse = SelectedInverse::new(factor, progress)?;
    Ok(Some(Matrix::from_fn(nodes, places.len(), |node, j| {
        let row = equation(node, places[j]);
        inverse.get(row, row) - in_groups[j][node]
    })))
}

/// Solves for single error variances.
pub enum Sampler<'a> {
    Records(FixedFit<'a>),
    /// meBLUP has no covariance to multiply by.
    Equations(Equations<'a>),
}

impl<'a> Sampler<'a> {
    pub fn new(model: MixedModel<'a>, progress: &Progress) -> Result<Self> {
        if model.relationships.has_covariance() {
            return FixedFit::new(model, progress).map(Self::Records);
        }
        let mut equations = Equations::new(model, progress)?;
        equations.prepare(1.0, progress)?;
        Ok(Self::Equations(equations))
    }

    pub fn errors(&self, nodes: &[usize], place: usize, progress: &Progress) -> Result<Vec<f64>> {
        // The packed product is quickest when its tables are full.
        let together = (COLUMNS / self.model().width()).max(1);
        // Threads that wait inside one solve would start others, each with its own vectors, so they
        // go in small lots.
        let mut errors = Vec::new();
        for lot in nodes.chunks(together * rayon::current_num_threads()) {
            progress.advance(errors.len(), nodes.len())?;
            let solved = lot
                .par_chunks(together)
                .map(|nodes| self.solve(nodes, place, progress));
            errors.extend(solved.collect::<Result<Vec<_>>>()?.concat());
        }
        Ok(errors)
    }

    fn model(&self) -> MixedModel<'a> {
        match self {
            Self::Records(fit) => fit.model,
            Self::Equations(equations) => equations.model,
        }
    }

    fn solve(&self, nodes: &[usize], place: usize, progress: &Progress) -> Result<Vec<f64>> {
        let model = self.model();
        let weights = model.relationships.deviations(nodes);
        match self {
            Self::Records(fit) => {
                RecordSystem::new(fit).error_variances(weights, place, PRECISION, progress)
            }
            Self::Equations(equations) => {
                // These equations only estimate their error, and can be far off where groups are
                // part of A.
                let bound = 0.01 * PRECISION * model.design.genetic.covariance[(place, place)];
                let error = |at: usize| {
                    equations.error_variance(&weights.column(at), place, bound, progress)
                };
                (0..nodes.len()).map(error).collect()
            }
        }
    }
}
