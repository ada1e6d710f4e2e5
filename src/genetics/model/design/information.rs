//! What each animal's own records say about its breeding values, once other effects have taken
//! their share.
//!
//! An effect with the animal's own levels (permanent environment) is absorbed exactly. Any other
//! takes from each record the share that the animal's records have of that level's whole
//! information; of the fixed classes only the one that takes most counts, which is the contemporary
//! group.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::cross_product::Grouped;
use super::{Design, RecordBlocks, Residual, Term};
use crate::genetics::inputs::pedigree::NONE;
use crate::numerics::matrix::Matrix;
use crate::numerics::small;

/// A term that is not on the animal's column.
struct Competitor<'a> {
    term: &'a Term,
    is_fixed: bool,
    /// For each level and trait, the information of its records and its prior.
    totals: Matrix,
    /// Where families are absorbed together: for each record, its family's information in the
    /// record's level.
    of_family: Vec<f64>,
}

/// Which records' information is wanted.
#[derive(Clone, Copy, Default)]
struct Scope<'a> {
    only_trait: Option<usize>,
    /// With `only_trait`: each node's family, or `NONE` for one that stands alone.
    families: Option<&'a [u32]>,
}

impl<'a> Competitor<'a> {
    /// `totals` starts as the prior.
    fn new(term: &'a Term, is_fixed: bool, mut totals: Matrix, precision: &Precision) -> Self {
        for record in 0..term.level.len() {
            let Some((level, value)) = term.at(record) else {
                continue;
            };
            for (j, total) in totals.row_mut(level).iter_mut().enumerate() {
                *total += value * value * precision.at(record, j, j);
            }
        }
        Self {
            term,
            is_fixed,
            totals,
            of_family: Vec::new(),
        }
    }

    fn sum_families(
        &mut self,
        family_of: impl Fn(usize) -> u64,
        information: impl Fn(usize) -> f64,
    ) {
        let mut sums = hashbrown::HashMap::<(u64, usize), f64>::new();
        let records = 0..self.term.level.len();
        for record in records.clone() {
            if let Some((level, value)) = self.term.at(record) {
                *sums.entry((family_of(record), level)).or_default() +=
                    value * value * information(record);
            }
        }
        let of_record = |record: usize| {
            self.term
                .at(record)
                .map_or(0.0, |(level, _)| sums[&(family_of(record), level)])
        };
        self.of_family = records.map(of_record).collect();
    }
}

/// One coefficient on the animal's column.
struct Coefficient<'a> {
    term: &'a Term,
    trait_index: usize,
    /// Among the design's random effects.
    effect: usize,
    place: usize,
}

/// An entry of R⁻¹, by record and two traits.
struct Precision<'a> {
    residual: &'a Residual,
    blocks: RecordBlocks<'a>,
    traits: usize,
    only_trait: Option<usize>,
}

impl Precision<'_> {
    fn at(&self, record: usize, i: usize, j: usize) -> f64 {
        let block = self.blocks.of(record);
        let entry = block.entries[i * self.traits + j];
        match self.only_trait {
            None => block.weight * entry,
            Some(only) if i == only && j == only && entry > 0.0 => {
                block.weight / self.residual.variance(only)
            }
            Some(_) => 0.0,
        }
    }
}

/// The equations of one animal, as seen from one column of the records.
struct AnimalEquations<'a> {
    /// The wanted ones first; the others are absorbed.
    coefficients: Vec<Coefficient<'a>>,
    /// For each wanted coefficient, its row in the result.
    wanted: Vec<usize>,
    prior: Matrix,
    competitors: Vec<Competitor<'a>>,
}

impl AnimalEquations<'_> {
    /// Adds what an animal's records say to its block `out`, of `size` rows.
    fn add_information(
        &self,
        records: &[u32],
        precision: &Precision,
        space: &mut Vec<f64>,
        size: usize,
        out: &mut [f64],
    ) {
        let count = self.coefficients.len();
        space.clear();
        space.extend_from_slice(self.prior.data());
        space.resize(count * count + count, 0.0);
        let (block, values) = space.split_at_mut(count * count);

        for record in records.iter().map(|&record| record as usize) {
            for (value, coefficient) in values.iter_mut().zip(&self.coefficients) {
                let left = left_over(
                    &self.competitors,
                    records,
                    record,
                    coefficient.trait_index,
                    precision,
                );
                *value = coefficient
                    .term
                    .at(record)
                    .map_or(0.0, |(_, value)| value * left.sqrt());
            }

            for (a, row) in self.coefficients.iter().enumerate() {
                for (b, col) in self.coefficients.iter().enumerate() {
                    block[a * count + b] += values[a]
                        * values[b]
                        * precision.at(record, row.trait_index, col.trait_index);
                }
            }
        }

        small::absorb_trailing(block, count, self.wanted.len());
        for (a, &i) in self.wanted.iter().enumerate() {
            for (b, &j) in self.wanted.iter().enumerate() {
                out[i * size + j] += block[a * count + b];
            }
        }
    }

    /// The record's animal. Terms of one column have the same level wherever they both have one.
    fn level_of(&self, record: usize) -> u32 {
        let wanted = &self.coefficients[..self.wanted.len()];
        wanted
            .iter()
            .map(|coefficient| coefficient.term.level[record])
            .min()
            .unwrap_or(NONE)
    }
}

impl Design {
    /// For each node, a block among all the components. Correlated traits and terms stay together.
    pub fn own_information(&self) -> Matrix {
        self.information_on(&self.genetic.places, Scope::default())
    }

    /// For each node, its effective record contribution to one component, from that trait's records
    /// alone.
    pub fn effective_records(&self, place: usize) -> Vec<f64> {
        self.records_worth(place, None)
    }

    /// The same where a level takes from each record the share that its whole family has there.
    pub fn effective_records_of_families(&self, place: usize, families: &[u32]) -> Vec<f64> {
        self.records_worth(place, Some(families))
    }

    fn records_worth(&self, place: usize, families: Option<&[u32]>) -> Vec<f64> {
        let j = place % self.traits.len();
        let weights = self
            .information_on(
                &[place],
                Scope {
                    only_trait: Some(j),
                    families,
                },
            )
            .scaled(self.residual.variance(j))
            .into_data();

        // Less than this is what rounding leaves of a record that is alone in its group.
        weights
            .into_iter()
            .map(|weight| if weight > 1e-9 { weight } else { 0.0 })
            .collect()
    }

    fn information_on(
        &self,
        places: &[usize],
        Scope {
            only_trait,
            families,
        }: Scope,
    ) -> Matrix {
        let traits = self.traits.len();
        let precision = Precision {
            residual: &self.residual,
            blocks: self.residual.precisions(),
            traits,
            only_trait,
        };
        let terms = &self.genetic.effect.terms;
        let columns = BTreeSet::from_iter(places.iter().map(|place| &terms[place / traits].column));

        let size = places.len();
        let mut blocks = Matrix::zeros(self.genetic.effect.levels, size * size);
        for column in columns {
            let mut equations = self.animal_equations(column, places, &precision);
            let levels =
                Vec::from_iter((0..self.records()).map(|record| equations.level_of(record)));
            if let Some((j, families)) = only_trait.zip(families) {
                let family_of = |record: usize| match families.get(levels[record] as usize) {
                    Some(&family) if family != NONE => u64::from(family),
                    _ => 1 << 32 | u64::from(levels[record]),
                };
                for competitor in &mut equations.competitors {
                    competitor.sum_families(family_of, |record| precision.at(record, j, j));
                }
            }

            let by_animal = Grouped::new(&levels, blocks.rows());
            let nodes = blocks.data_mut().par_chunks_mut(size * size).enumerate();
            nodes.for_each_init(Vec::new, |space, (node, out)| {
                let records = by_animal.get(node);
                if !records.is_empty() {
                    equations.add_information(records, &precision, space, size, out);
                }
            });
        }

        blocks
    }

    fn animal_equations(
        &self,
        column: &str,
        places: &[usize],
        precision: &Precision,
    ) -> AnimalEquations<'_> {
        let traits = self.traits.len();
        let mut competitors = Vec::new();
        for class in self
            .fixed
            .iter()
            .filter(|effect| effect.terms[0].covariate.is_none())
        {
            let no_prior = Matrix::zeros(class.levels, traits);
            competitors.push(Competitor::new(&class.terms[0], true, no_prior, precision));
        }

        let mut coefficients = Vec::new();
        for (effect, random) in self.random_effects().enumerate() {
            for (at, term) in random.effect.terms.iter().enumerate() {
                if term.column == column {
                    for &place in random.places.iter().filter(|&&place| place / traits == at) {
                        coefficients.push(Coefficient {
                            term,
                            trait_index: place % traits,
                            effect,
                            place,
                        });
                    }
                } else {
                    let variance = |j: usize| random.covariance[(at * traits + j, at * traits + j)];
                    let prior =
                        Matrix::from_fn(random.effect.levels, traits, |_, j| variance(j).recip());
                    competitors.push(Competitor::new(term, false, prior, precision));
                }
            }
        }

        let genetic = self.others.len();
        let row_in_result = |coefficient: &Coefficient| {
            places
                .iter()
                .position(|&place| coefficient.effect == genetic && coefficient.place == place)
        };
        coefficients.sort_by_key(|coefficient| row_in_result(coefficient).is_none());

        let wanted = Vec::from_iter(coefficients.iter().map_while(row_in_result));
        let prior = Matrix::from_fn(coefficients.len(), coefficients.len(), |a, b| {
            let row = &coefficients[a];
            let col = &coefficients[b];
            if row.effect == col.effect && row.effect != genetic {
                self.others[row.effect].precision[(row.place, col.place)]
            } else if a == b && a >= wanted.len() {
                self.genetic.covariance[(row.place, row.place)].recip()
            } else {
                0.0
            }
        });

        AnimalEquations {
            coefficients,
            wanted,
            prior,
            competitors,
        }
    }
}

/// The share of a record's information on trait `j` that the other effects leave to its animal.
fn left_over(
    competitors: &[Competitor],
    animal_records: &[u32],
    record: usize,
    j: usize,
    precision: &Precision,
) -> f64 {
    // A dam or a sire may have thousands of records; a sample of them gives its share well enough.
    let step = animal_records.len().div_ceil(64);
    let mut by_fixed = 1.0f64;
    let mut by_random = 1.0;
    for Competitor {
        term,
        is_fixed,
        totals,
        of_family,
    } in competitors
        .iter()
        .filter(|competitor| competitor.term.applies[j] != 0.0)
    {
        let Some((level, _)) = term
            .at(record)
            .filter(|&(level, _)| totals[(level, j)] > 0.0)
        else {
            continue;
        };
        let information = |other: usize| {
            term.at(other)
                .filter(|&(other_level, _)| other_level == level)
                .map_or(0.0, |(_, value)| value * value * precision.at(other, j, j))
        };

        let others = animal_records
            .iter()
            .step_by(step)
            .map(|&other| other as usize)
            .filter(|&other| other != record);
        let of_animal = || information(record) + step as f64 * others.map(information).sum::<f64>();
        let taken = of_family.get(record).copied().unwrap_or_else(of_animal);
        let left = (1.0 - taken / totals[(level, j)]).max(0.0);
        if *is_fixed {
            by_fixed = by_fixed.min(left)
        } else {
            by_random *= left
        }
    }

    by_fixed * by_random
}
