//! The kinds of animal that are calibrated apart, and their samples.

use std::ops::RangeInclusive;

use super::Approximation;
use super::axes::Axes;
use super::calibration::{self, Calibrated, Calibration, Freedom, Sampled};
use crate::genetics::inputs::pedigree::{NONE, progeny_counts};
use crate::genetics::model::design::{Component, MixedModel};

/// Fewer young animals than this go with the other genotyped ones.
const FEWEST_YOUNG: usize = 12;
/// Of each kind of animal.
pub const SMALLEST_SAMPLE: usize = 24;
const USUAL_SOLVES: usize = 24;
const SOLVES_FOR_AXES: usize = 12;
/// Each further value in a probe adds to the noise of the others. It may take so many however noisy
/// they are.
const USUAL_PROBE: usize = 14;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    NotGenotyped,
    Genotyped,
    /// Genotyped, with neither records nor progeny, like the new animals that are predicted.
    Young,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::NotGenotyped => "not_genotyped",
            Self::Genotyped => "genotyped",
            Self::Young => "young_genotyped",
        }
    }
}

/// The kinds that have animals, in their order.
pub fn animals_by_kind(model: MixedModel) -> Vec<(Kind, Vec<usize>)> {
    let population = &model.relationships.population;
    let rows = model.relationships.genotype_rows();
    let records = model.design.record_counts();
    let progeny = progeny_counts(&population.parents);

    let mut not_genotyped = Vec::new();
    let mut genotyped = Vec::new();
    let mut young = Vec::new();
    for node in population.animals() {
        if rows[node] == NONE {
            not_genotyped.push(node);
        } else if records[node] + progeny[node] > 0 {
            genotyped.push(node);
        } else {
            young.push(node);
        }
    }
    if young.len() < FEWEST_YOUNG {
        genotyped.append(&mut young);
    }

    let mut kinds = vec![
        (Kind::NotGenotyped, not_genotyped),
        (Kind::Genotyped, genotyped),
        (Kind::Young, young),
    ];
    kinds.retain(|(_, animals)| !animals.is_empty());
    kinds
}

/// How many solves of this model are cheap.
fn cheap_solves(model: MixedModel) -> usize {
    let genomic = model.relationships.genomic.as_ref();
    let calls = genomic.map_or(0, |genomic| genomic.len() * genomic.markers.snps());
    let work = (model.relationships.nodes() + model.design.records() + calls / 1000)
        * model.design.genetic.places.len().pow(2);
    10_000_000 / work.max(1)
}

/// The animals of each kind that are solved exactly.
pub fn sample_size(model: MixedModel) -> usize {
    cheap_solves(model).clamp(SMALLEST_SAMPLE, 120)
}

/// The solves for so many sampled values. Where there are fewer, each is a probe of several, and
/// the noise of the first decides how many it takes.
pub fn solve_counts(model: MixedModel, values: usize) -> RangeInclusive<usize> {
    let components = model.design.components.len();
    let affordable = 3 * components * cheap_solves(model) / 2;
    let fewest = affordable.clamp(1, values.max(1));
    let most = fewest
        .max(components)
        .max(USUAL_SOLVES)
        .max(values.div_ceil(USUAL_PROBE))
        .min(values);
    fewest..=most
}

/// Whether an animal's directions go through step 7's shared errors together.
pub fn is_small(model: MixedModel) -> bool {
    cheap_solves(model) >= USUAL_SOLVES
}

/// How much wider the bounds of the solves are. A large model's lie two to four times above its
/// real errors, and the last stretch would take a quarter of the iterations.
pub fn leeway(model: MixedModel) -> f64 {
    if is_small(model) { 1.0 } else { 3.0 }
}

/// Besides the mean. A large population needs few, as its records settle all but those that fixed
/// effects hide. Each takes up to a solve for every direction.
pub fn axis_count(model: MixedModel) -> usize {
    let animals = model.relationships.genotyped_or_all().len();
    let at_any_size = (SOLVES_FOR_AXES / model.design.genetic.places.len())
        .saturating_sub(1)
        .min(3);
    (cheap_solves(model) / 4)
        .clamp(at_any_size, 31)
        .min(animals.div_ceil(8))
}

/// One for each direction, unless the model is large and its animals share little: directions that
/// share a solve disturb each other by a few hundredths of what is shared.
pub fn solves_per_axis(model: MixedModel, axes: &Axes) -> usize {
    const LITTLE_SHARED: f64 = 0.05;
    const DIRECTIONS_TOGETHER: usize = 5;

    let directions = model.design.genetic.places.len();
    if is_small(model) || axes.variance_of_mean > LITTLE_SHARED {
        return directions;
    }
    directions.div_ceil(DIRECTIONS_TOGETHER).max(2)
}

pub struct Sample {
    pub kind: Kind,
    pub nodes: Vec<usize>,
    /// 1 − reliability.
    pub exact: Vec<f64>,
}

impl Sample {
    pub fn empty(kind: Kind) -> Self {
        Self {
            kind,
            nodes: Vec::new(),
            exact: Vec::new(),
        }
    }

    pub fn fit(
        &self,
        approximation: &dyn Fn(usize) -> Approximation,
        freedom: Freedom,
    ) -> Calibrated {
        let sampled = |(&node, &exact): (&usize, &f64)| Sampled {
            approximation: approximation(node),
            exact,
        };
        calibration::fit(
            &Vec::from_iter(self.nodes.iter().zip(&self.exact).map(sampled)),
            freedom,
        )
    }

    /// Gives `set` the reliability of each animal of this kind: exact where all were sampled, and
    /// else corrected.
    pub fn correct(
        &self,
        animals: &[usize],
        approximation: &dyn Fn(usize) -> Approximation,
        component: &Component,
        mut set: impl FnMut(usize, f64),
    ) -> Calibration {
        let calibrated = self.fit(approximation, Freedom::Curve);
        let is_whole = self.nodes.len() == animals.len();
        if is_whole {
            for (&node, exact) in self.nodes.iter().zip(&self.exact) {
                set(node, (1.0 - exact).clamp(0.0, 1.0));
            }
        } else {
            for &node in animals {
                set(node, calibrated.correction.reliability(approximation(node)));
            }
        }

        Calibration {
            term: component.term.clone(),
            trait_name: component.trait_name.clone(),
            animals: self.kind.name().into(),
            sample: self.nodes.len(),
            error_before: calibrated.error_before,
            estimated_error: if is_whole {
                0.0
            } else {
                calibrated.error_left_out
            },
        }
    }
}
