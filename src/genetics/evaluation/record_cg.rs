//! Conjugate gradients on the records: (R + Σ Z·G·Z' + W·(H ⊗ G₀)·W')·x = y − Xb, subject to X'x = 0.
//!
//! Then û = (H ⊗ G₀)·W'x. The preconditioner is R, and the constraint is kept by taking the fixed effects' fit out
//! of each residual. Every eigenvalue is then at least 1, which makes the loop's error bound a guarantee. An
//! iteration costs one Z'·V, one Z·V, two solves with A₂₂ and one product with A; nothing dense is built.

use super::{Control, Solution, stopping};
use crate::genetics::model::{FixedFit, MixedModel, Random};
use crate::genetics::request::Solver;
use crate::numerics::cg::{self, Operator};
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::{copy, dot};
use crate::problem::Result;
use crate::progress::Progress;

pub struct RecordSystem<'a> {
    fit: &'a FixedFit<'a>,
    model: MixedModel<'a>,
}

/// The random effects that belong to some x, and V·x.
struct Image {
    others: Vec<Matrix>,
    values: Matrix,
    /// G_w⁻¹ times the genotyped animals' own parts.
    alpha: Option<Matrix>,
    records: Matrix,
}

impl<'a> RecordSystem<'a> {
    pub fn new(fit: &'a FixedFit<'a>) -> Self {
        Self { fit, model: fit.model }
    }

    fn records(&self, x: &[f64]) -> Matrix {
        Matrix::from_slice(x, self.model.design.traits.len())
    }

    fn image(&self, x: &[f64]) -> Image {
        let (design, x) = (self.model.design, self.records(x));
        let environment = || {
            let mut records = design.residual.times(&x);
            let solve = |other: &Random| {
                let solved = other.effect.sum_records(&x).times_block(&other.covariance);
                other.effect.add_to_records(solved.data(), &mut records);
                solved
            };
            (design.others.iter().map(solve).collect(), records)
        };
        // The sweeps of the pedigree take one thread, so the rest goes beside them.
        let genetic = || {
            self.model
                .relationships
                .covariance_times(design.genetic.effect.sum_records(&x).times_block(&design.genetic.covariance))
        };
        let ((values, alpha), (others, mut records)) = rayon::join(genetic, environment);
        design.genetic.effect.add_to_records(values.data(), &mut records);
        Image { others, values, alpha, records }
    }

    /// The solution for the records `y` that belongs to some x.
    fn solution(&self, y: &Matrix, x: &[f64]) -> (Solution, Option<Matrix>) {
        let Image { others, mut values, alpha, records } = self.image(x);
        let (mut environment, groups) = self.fit.remove(&mut records.scaled(-1.0).plus(1.0, y));
        others.into_iter().for_each(|solved| environment.extend(solved.into_data()));
        if let Some(groups) = groups {
            values = values.plus(1.0, &self.model.relationships.group_part(&groups));
        }
        let group_covariance = self.fit.group_covariance.clone();
        (
            Solution {
                environment,
                values,
                effects: None,
                adjoint: None,
                unknowns: None,
                convergence: None,
                group_covariance,
            },
            alpha,
        )
    }

    pub fn solve(&self, solver: &Solver, control: &mut Control) -> Result<Solution> {
        let (y, relationships) = (&self.model.design.y, self.model.relationships);
        let (mut x, mut latest) = (self.feasible(&control.start(y.data().len())).into_data(), None);
        let convergence = stopping::iterate(self.model, (self, y.data(), &mut x), solver, control, &mut |x| {
            let ((solution, _), _) = latest.insert((self.solution(y, x), dot(x, x)));
            solution.values.clone()
        })?;
        // The last look at the values was usually taken at the final x.
        let latest = latest.filter(|(_, length)| *length == dot(&x, &x)).map(|(solution, _)| solution);
        let (solution, alpha) = latest.unwrap_or_else(|| self.solution(y, &x));
        let effects = relationships.genomic.as_ref().zip(alpha).map(|(genomic, alpha)| {
            genomic.effects(
                &relationships.additive,
                &relationships.shift_by_groups(solution.values.clone(), -1.0),
                &alpha,
            )
        });
        let x = Matrix::new(y.rows(), y.cols(), x);
        Ok(Solution {
            effects,
            adjoint: Some(self.model.design.genetic.effect.sum_records(&x)),
            unknowns: Some(x),
            convergence: Some(convergence),
            ..solution
        })
    }

    /// The nearest x with X'x = 0, which every iterate must have.
    fn feasible(&self, x: &[f64]) -> Matrix {
        let residual = &self.model.design.residual;
        let mut records = residual.times(&self.records(x));
        self.fit.remove(&mut records);
        residual.inverse_times(&records)
    }

    /// P·b, with P the projection of REML, until the error's energy norm is below `bound`.
    pub fn project(&self, b: &Matrix, start: Option<&Matrix>, bound: f64, progress: &Progress) -> Result<Matrix> {
        let mut x = start.map_or_else(|| self.model.design.zeros(), |start| self.feasible(start.data()));
        cg::solve(self, b.data(), x.data_mut(), 20_000, &mut |state| {
            progress.check().map(|()| state.error_bound <= bound)
        })?;
        Ok(x)
    }

    /// The error variance of a weighted sum of the animals' own parts, to `precision` times the genetic variance:
    /// var(u) − c'Pc, with c its covariance with the records.
    pub fn error_variance(&self, weights: Matrix, place: usize, precision: f64, progress: &Progress) -> Result<f64> {
        let MixedModel { design, relationships } = self.model;
        let (related, variance) =
            (relationships.own_covariance_times(weights.clone()).0, design.genetic.covariance[(place, place)]);
        let with_records =
            design.genetic_records(&related.times(&design.genetic.covariance.row_range(place..place + 1)));
        let projected = self.project(&with_records, None, (precision * variance).sqrt(), progress)?;
        Ok(variance * dot(weights.data(), related.data()) - dot(with_records.data(), projected.data()))
    }
}

impl Operator for RecordSystem<'_> {
    fn apply(&self, x: &[f64], y: &mut [f64]) {
        copy(y, self.image(x).records.data());
    }

    fn precondition(&self, r: &mut [f64], z: &mut [f64]) {
        let mut residual = self.records(r);
        self.fit.remove(&mut residual);
        copy(r, residual.data());
        copy(z, self.model.design.residual.inverse_times(&residual).data());
    }

    fn smallest_eigenvalue(&self) -> Option<f64> {
        Some(1.0)
    }
}
