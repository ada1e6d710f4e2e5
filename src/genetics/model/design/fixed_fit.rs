//! Weighted least squares on the fixed effects, and on fixed groups: a sparse factor of X'R⁻¹X, and
//! the dense Schur complement of the groups' columns W·P, which are never stored.

use super::{Kept, MixedModel, add_to_records, cross_product, sum_records};
use crate::numerics::dense::{independent_columns, partial_inverse};
use crate::numerics::matrix::Matrix;
use crate::numerics::sparse::{Factor, factorise};
use crate::numerics::vector::blend;
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

pub struct FixedFit<'a> {
    pub model: MixedModel<'a>,
    factor: Factor,
    /// For fixed groups, the inverse of their information once X is absorbed, by group and then
    /// component. It is zero for those that depend on the others, which are held at 0.
    pub group_covariance: Option<Matrix>,
}

pub struct FixedSolutions {
    pub effects: Vec<f64>,
    /// Where groups are fixed.
    pub groups: Option<Matrix>,
}

fn nearly_dependent() -> Problem {
    let detail = "the fixed effects are too nearly dependent to solve: centre or drop covariates, \
        and check the weights";
    Problem::new(Code::NotPositiveDefinite, detail).at("model.fixed")
}

impl<'a> FixedFit<'a> {
    pub fn new(model: MixedModel<'a>, progress: &Progress) -> Result<Self> {
        let MixedModel {
            design,
            relationships,
        } = model;
        let effects = Vec::from_iter(&design.fixed);
        let kept = Kept {
            active: &design.estimable,
            zeros: false,
        };

        let normal = cross_product(&effects, &design.residual.precisions(), kept);
        let factor = factorise(&normal)?.ok_or_else(nearly_dependent)?;
        let mut fit = Self {
            model,
            factor,
            group_covariance: None,
        };

        if relationships.has_fixed_groups() {
            let size = relationships.population.groups * design.genetic.effect.width();
            let mut information = Matrix::zeros(size, size);
            let mut scale = Vec::new();
            for at in 0..size {
                progress.advance(at, size)?;
                let mut column = model.group_column(at);
                scale.push(model.group_sums(column.data())[at]);
                fit.remove_effects(column.data_mut(), design.zeros().data_mut());
                information
                    .row_mut(at)
                    .copy_from_slice(&model.group_sums(column.data()));
            }
            let covariance =
                partial_inverse(&information, &independent_columns(&information, &scale));
            fit.group_covariance = Some(covariance.ok_or_else(nearly_dependent)?);
        }

        Ok(fit)
    }

    fn remove_effects(&self, records: &mut [f64], spare: &mut [f64]) -> Vec<f64> {
        self.model.design.residual.divide(records, spare);
        let mut sums = sum_records(&self.model.design.fixed, spare);
        for (sum, &estimable) in sums.iter_mut().zip(&self.model.design.estimable) {
            *sum *= -f64::from(estimable);
        }
        let negated = self.factor.solve(&Matrix::from_column(sums));
        add_to_records(&self.model.design.fixed, negated.data(), records);
        negated.scaled(-1.0).into_data()
    }

    /// Takes the fit out of `records`. `spare` is as long as they are, and is overwritten.
    pub fn remove(&self, records: &mut [f64], spare: &mut [f64]) -> FixedSolutions {
        let mut effects = self.remove_effects(records, spare);
        let groups = self.group_covariance.as_ref().map(|covariance| {
            let solved = covariance.times(&Matrix::from_column(self.model.group_sums(records)));
            let groups =
                Matrix::from_slice(solved.data(), self.model.design.genetic.effect.width());
            let part = self
                .model
                .design
                .genetic_records(&self.model.relationships.group_part(&groups));
            blend(records, 1.0, -1.0, part.data());
            blend(&mut effects, 1.0, 1.0, &self.remove_effects(records, spare));
            groups
        });
        self.model.design.residual.clear_missing(records);
        FixedSolutions { effects, groups }
    }
}
