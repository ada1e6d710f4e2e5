//! Heritabilities, and the variance of a record of weight 1 that they are shares of.
//!
//! A random regression has another variance at each value of its covariates, and a coefficient's
//! own variance is no share of anything. So variances are averaged over the records, and each term
//! of a regression has the heritability of the whole curve. With metafounders the genetic variance
//! is on their related base; times k it is the usual one (Legarra and others, 2015).

use std::collections::HashMap;

use super::{Effect, Residual};
use crate::genetics::inputs::request::{Model, RandomEffect};
use crate::numerics::matrix::Matrix;

#[derive(Clone)]
pub struct VarianceShares {
    /// k.
    pub base_scale: f64,
    /// By the name of each random effect with covariates, and for each trait: the mean product of
    /// any two terms'.
    moments: HashMap<String, Vec<Matrix>>,
}

fn mean_products(effect: &Effect, residual: &Residual, j: usize) -> Matrix {
    let terms = &effect.terms;
    Matrix::from_fn(terms.len(), terms.len(), |a, b| {
        let mut sum = 0.0;
        let mut count = 0.0f64;
        for record in (0..terms[a].level.len()).filter(|&record| residual.has(record, j)) {
            if let (Some((_, x)), Some((_, y))) = (terms[a].at(record), terms[b].at(record)) {
                sum += x * y;
                count += 1.0;
            }
        }
        sum / count.max(1.0)
    })
}

impl VarianceShares {
    pub fn new<'a>(
        random: impl Iterator<Item = &'a Effect>,
        residual: &Residual,
        base_scale: f64,
    ) -> Self {
        let regressions =
            random.filter(|effect| effect.terms.iter().any(|term| term.covariate.is_some()));
        let of_effect = |effect: &Effect| {
            let by_trait = (0..effect.traits()).map(|j| mean_products(effect, residual, j));
            (effect.name.clone(), by_trait.collect())
        };
        Self {
            base_scale,
            moments: regressions.map(of_effect).collect(),
        }
    }

    pub fn without_regressions(base_scale: f64) -> Self {
        Self {
            base_scale,
            moments: HashMap::new(),
        }
    }

    /// What those of an effect's terms that `counts` accepts, by their column, add to the variance
    /// of trait `j`. Two genetic terms on different columns, as direct and maternal are, add their
    /// covariance once.
    fn variance_of(
        &self,
        model: &Model,
        effect: &RandomEffect,
        j: usize,
        counts: impl Fn(&str) -> bool,
    ) -> f64 {
        let terms = effect.all_terms();
        let traits = model.traits.len();
        let places = model.covariance_places(effect).into_iter().enumerate();
        let counted = places
            .filter(|(_, place)| place % traits == j && counts(&terms[place / traits].column));
        let rows_and_terms = Vec::from_iter(counted.map(|(row, place)| (row, place / traits)));

        let mut variance = 0.0;
        for &(row, a) in &rows_and_terms {
            for &(col, b) in &rows_and_terms {
                let relationship = match (terms[a].column == terms[b].column, effect.genetic) {
                    (true, _) => 1.0,
                    (false, true) => 0.5,
                    (false, false) => 0.0,
                };
                let moment = self
                    .moments
                    .get(&effect.name)
                    .map_or(1.0, |moments| moments[j][(a, b)]);
                variance += relationship * moment * effect.covariance[row][col];
            }
        }

        if effect.genetic {
            self.base_scale * variance
        } else {
            variance
        }
    }

    pub fn phenotypic_variance(&self, model: &Model, j: usize) -> f64 {
        let of_effects = model
            .random
            .iter()
            .map(|effect| self.variance_of(model, effect, j, |_| true));
        of_effects.sum::<f64>() + model.residual[j][j]
    }

    /// For each row of the genetic covariance.
    pub fn heritabilities(&self, model: &Model) -> Vec<f64> {
        let Some(genetic) = model.genetic_index().map(|at| &model.random[at]) else {
            return Vec::new();
        };
        let terms = genetic.all_terms();
        let traits = model.traits.len();
        let share = |place: usize| {
            let on_own_column = |column: &str| column == terms[place / traits].column;
            self.variance_of(model, genetic, place % traits, on_own_column)
                / self.phenotypic_variance(model, place % traits)
        };
        model
            .covariance_places(genetic)
            .into_iter()
            .map(share)
            .collect()
    }
}
