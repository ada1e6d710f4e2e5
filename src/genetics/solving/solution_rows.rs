//! The solutions other than breeding values, a row for each.

use super::Solution;
use crate::genetics::model::design::{Design, Effect, MixedModel};

/// One coefficient of a fixed effect, of a random effect that is not genetic, or of a group.
pub struct SolutionRow<'a> {
    pub effect: &'a str,
    /// Empty for a mean or a plain covariate.
    pub level: &'a str,
    /// Empty for a fixed effect.
    pub term: &'a str,
    pub trait_name: &'a str,
    pub solution: f64,
    /// Held at 0 because it depends on other fixed effects, before any shift by a covariate's mean.
    pub dependent: bool,
}

pub fn other_solutions<'a>(model: MixedModel<'a>, solution: &Solution) -> Vec<SolutionRow<'a>> {
    let mut rows = effect_rows(model.design, &solution.environment);
    rows.extend(group_rows(model, solution));
    rows
}

/// The solutions as they would be without centred covariates: the mean, or the first class, takes
/// that shift back.
fn uncentred(design: &Design, solutions: &[f64]) -> Vec<f64> {
    let traits = design.traits.len();
    let mut firsts = vec![0];
    for effect in &design.fixed {
        firsts.push(firsts[firsts.len() - 1] + effect.size());
    }
    let effects = design.fixed.iter().zip(firsts);

    let mut shifted = solutions.to_vec();
    for j in 0..traits {
        let shift: f64 = effects
            .clone()
            .map(|(effect, first)| effect.centre * solutions[first + j])
            .sum();
        let is_class = |effect: &Effect| {
            effect.terms[0].covariate.is_none() && effect.terms[0].applies[j] != 0.0
        };
        if let Some((class, first)) = effects.clone().find(|(effect, _)| is_class(effect)) {
            for level in 0..class.levels {
                shifted[first + level * traits + j] -= shift;
            }
        }
    }
    shifted
}

fn effect_rows<'a>(design: &'a Design, solutions: &[f64]) -> Vec<SolutionRow<'a>> {
    let traits = design.traits.len();
    let solutions = uncentred(design, solutions);
    let mut rows = Vec::new();
    let mut first = 0;
    for (number, effect) in design.environment().into_iter().enumerate() {
        let is_fixed = number < design.fixed.len();
        for (at, is_observed) in effect.observed(&design.residual).into_iter().enumerate() {
            let level = at / effect.width();
            let term = &effect.terms[at % effect.width() / traits];
            let j = at % traits;
            if is_observed || (!is_fixed && term.applies[j] != 0.0) {
                rows.push(SolutionRow {
                    effect: &effect.name,
                    level: if level < effect.labels.len() {
                        effect.labels.get(level)
                    } else {
                        ""
                    },
                    term: &term.name,
                    trait_name: &design.traits[j],
                    solution: solutions[first + at],
                    dependent: is_fixed && !design.estimable[first + at],
                });
            }
        }
        first += effect.size();
    }
    rows
}

fn group_rows<'a>(model: MixedModel<'a>, solution: &Solution) -> Vec<SolutionRow<'a>> {
    let design = model.design;
    let population = &model.relationships.population;
    let traits = design.traits.len();
    let mut rows = Vec::new();
    for group in 0..population.groups {
        for &place in &design.genetic.places {
            let equation = group * model.width() + place;
            let covariance = solution.group_covariance.as_ref();
            rows.push(SolutionRow {
                effect: "unknown_parents",
                level: population.ids.get(group),
                term: &design.genetic.effect.terms[place / traits].name,
                trait_name: &design.traits[place % traits],
                solution: solution.values[(group, place)],
                dependent: covariance
                    .is_some_and(|covariance| covariance[(equation, equation)] == 0.0),
            });
        }
    }
    rows
}
