//! What every way of computing REML provides at one set of covariances, and the derivatives that follow from it.
//!
//! With x = Py and f_i = V_i·x, the gradient is (f_i'x − tr(P·V_i))/2 and the average information is f_i'P·f_j/2.

use super::parameters::Parameter;
use crate::genetics::model::{Design, MixedModel, Random};
use crate::genetics::request::Model;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::dot;
use crate::problem::Result;
use crate::progress::Progress;

/// A block for each random effect in the design's order (the genetic one last), then one for the residual.
pub type Blocks = Vec<Matrix>;

pub struct Point {
    /// `None` from Monte Carlo.
    pub log_likelihood: Option<f64>,
    pub gradient: Vec<f64>,
    pub information: Matrix,
    /// From Monte Carlo: the covariance of the gradient's sampling error.
    pub gradient_noise: Option<Matrix>,
}

pub trait Engine {
    fn evaluate(&mut self, model: MixedModel, free: &Free, progress: &Progress) -> Result<Point>;
}

/// The free parameters, as the design orders its effects and places.
pub struct Free(Vec<Parameter>);

pub fn effects(design: &Design) -> impl Iterator<Item = &Random> {
    design.others.iter().chain([&design.genetic])
}

impl Free {
    pub fn new(free: &[Parameter], model: &Model, design: &Design) -> Self {
        let mut order: Vec<usize> = (0..model.random.len()).collect();
        order.sort_by_key(|&effect| model.random[effect].genetic);
        let place = |own: &Parameter| match order
            .iter()
            .zip(effects(design))
            .enumerate()
            .find(|(_, (effect, _))| **effect == own.effect)
        {
            Some((effect, (_, random))) => {
                Parameter { effect, row: random.places[own.row], col: random.places[own.col] }
            }
            None => Parameter { effect: design.others.len() + 1, ..*own },
        };
        Self(free.iter().map(place).collect())
    }

    /// Each parameter's trace with its effect's block.
    pub fn traces(&self, blocks: &Blocks) -> Vec<f64> {
        self.0.iter().map(|own| own.trace(&blocks[own.effect])).collect()
    }

    /// f_i for each parameter. `related` is H·W'x.
    pub fn working_vectors(&self, design: &Design, x: &Matrix, related: &Matrix) -> Vec<Matrix> {
        let sums: Vec<Matrix> = design.others.iter().map(|other| other.effect.sum_records(x)).collect();
        let working = |own: &Parameter| {
            let mut records = design.zeros();
            match effects(design).nth(own.effect) {
                Some(random) => random.effect.add_to_records(
                    sums.get(own.effect)
                        .unwrap_or(related)
                        .times(&own.unit(random.effect.width(), |place| place))
                        .data(),
                    &mut records,
                ),
                None => {
                    records =
                        x.times(&own.unit(x.cols(), |j| j)).scale_rows(|record| design.residual.weight(record).recip())
                }
            }
            design.residual.clear_missing(records.data_mut());
            records
        };
        self.0.iter().map(working).collect()
    }
}

impl Point {
    /// `project` multiplies by P.
    pub fn new(
        x: &Matrix,
        working: &[Matrix],
        traces: &[f64],
        project: impl Fn(&Matrix) -> Result<Matrix>,
    ) -> Result<Self> {
        let mut information = Matrix::zeros(working.len(), working.len());
        for (i, own) in working.iter().enumerate() {
            let projected = project(own)?;
            working
                .iter()
                .enumerate()
                .for_each(|(j, other)| information[(i, j)] = dot(projected.data(), other.data()) / 2.0);
        }
        information.mirror(|lower, upper| (lower + upper) / 2.0);
        let gradient =
            working.iter().zip(traces).map(|(own, trace)| (dot(own.data(), x.data()) - trace) / 2.0).collect();
        Ok(Self { log_likelihood: None, gradient, information, gradient_noise: None })
    }

    /// `determinants` is log|V| + log|X'V⁻¹X|, and `rank` that of X.
    pub fn with_likelihood(self, design: &Design, x: &Matrix, determinants: f64, rank: usize) -> Self {
        let constant = (design.observations() - rank) as f64 * std::f64::consts::TAU.ln();
        Self { log_likelihood: Some(-(determinants + dot(design.y.data(), x.data()) + constant) / 2.0), ..self }
    }
}
