//! The weights of proofs: effective record contributions, and effective daughter contributions made from them.

use std::collections::HashSet;

use crate::genetics::model::{Design, Effect, MixedModel};
use crate::genetics::pedigree::{NONE, Sex};
use crate::problem::{Problem, Result, excerpt, some_of};

/// A sire's daughters with information on one trait.
#[derive(Clone, Copy, Default)]
pub struct Daughters {
    pub count: u32,
    pub herds: u32,
    /// Effective daughter contributions.
    pub effective: f64,
}

/// The effect whose levels are counted as herds: the one named, or else one called "herd", or else the fixed class
/// with the most levels.
pub fn herd_effect<'a>(design: &'a Design, name: Option<&str>) -> Result<Option<&'a Effect>> {
    let classes: Vec<&Effect> = design
        .environment()
        .into_iter()
        .filter(|effect| effect.labels.len() > 0 && effect.terms[0].covariate.is_none())
        .collect();
    let named = |name: &str| classes.iter().copied().find(|effect| effect.terms[0].column.eq_ignore_ascii_case(name));
    let Some(name) = name else {
        return Ok(named("herd").or(design
            .fixed
            .iter()
            .filter(|effect| classes.iter().any(|class| std::ptr::eq(*class, *effect)))
            .max_by_key(|effect| effect.levels)));
    };
    let columns: Vec<&String> = classes.iter().map(|effect| &effect.terms[0].column).collect();
    named(name).map(Some).ok_or_else(|| {
        Problem::request(
            "herd",
            format!("\"{}\" is not a class of the model; they are {}", excerpt(name), some_of(&columns)),
        )
    })
}

/// λ = σ²e/σ²u for one component.
pub fn variance_ratio(design: &Design, place: usize) -> f64 {
    let j = place % design.traits.len();
    design.residual.covariance[(j, j)] / design.genetic.covariance[(place, place)]
}

/// k = (4 − h²)/h²: the daughters that give a sire a reliability of one half.
pub fn daughter_ratio(design: &Design, place: usize) -> f64 {
    4.0 / design.heritabilities[design.genetic.places.partition_point(|&own| own < place)].min(1.0) - 1.0
}

/// Each node's daughters among those that `counted` accepts: EDC = Σ kR/(4 − R(1 + R_dam)), with R the reliability
/// from own records alone. One daughter with one record in a large group gives 1. Progeny not known to be male count.
pub fn daughters(
    model: MixedModel,
    place: usize,
    records: &[f64],
    herd: Option<&Effect>,
    counted: impl Fn(usize) -> bool,
) -> Vec<Daughters> {
    let (design, population) = (model.design, &model.relationships.population);
    let (ratio, k) = (variance_ratio(design, place), daughter_ratio(design, place));
    let reliability = |node: u32| records.get(node as usize).map_or(0.0, |weight| weight / (weight + ratio));
    let sire_of = |node: usize| {
        let sire = population.parents[node][0];
        (records[node] > 0.0
            && population.sex[node] != Some(Sex::Male)
            && sire != NONE
            && sire as usize >= population.groups
            && counted(node))
        .then_some(sire as usize)
    };
    let mut found = vec![Daughters::default(); records.len()];
    for (node, sire) in population.animals().filter_map(|node| Some((node, sire_of(node)?))) {
        let (own, dam) = (reliability(node as u32), reliability(population.parents[node][1]));
        found[sire].count += 1;
        found[sire].effective += k * own / (4.0 - own * (1.0 + dam));
    }
    let (animals, mut seen) = (&design.genetic.effect.terms[place / design.traits.len()].level, HashSet::new());
    for (record, &level) in herd.iter().flat_map(|herd| herd.terms[0].level.iter().enumerate()) {
        let counts =
            level != NONE && animals[record] != NONE && design.residual.has(record, place % design.traits.len());
        if let Some(sire) = counts.then(|| sire_of(animals[record] as usize)).flatten() {
            found[sire].herds += u32::from(seen.insert((sire as u32, level)));
        }
    }
    found
}

/// Moves the weights of daughters without genotypes to their sires, as the records that say as much: EDC·λ/k.
/// Genotyped daughters keep their own, so nothing counts twice.
pub fn for_sires(
    model: MixedModel,
    place: usize,
    mut weights: Vec<f64>,
    herd: Option<&Effect>,
) -> (Vec<f64>, Vec<Daughters>) {
    let (rows, population) = (model.relationships.genotype_rows(), &model.relationships.population);
    let moved = daughters(model, place, &weights, herd, |node| rows[node] == NONE);
    for node in population.animals().filter(|&node| rows[node] == NONE && population.sex[node] != Some(Sex::Male)) {
        if moved.get(population.parents[node][0] as usize).is_some_and(|sire| sire.count > 0) {
            weights[node] = 0.0;
        }
    }
    let records_per_daughter = variance_ratio(model.design, place) / daughter_ratio(model.design, place);
    weights
        .iter_mut()
        .zip(&moved)
        .for_each(|(weight, daughters)| *weight += records_per_daughter * daughters.effective);
    (weights, moved)
}
