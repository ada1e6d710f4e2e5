//! What each animal's own records say about its breeding values, once other effects have taken their share.
//!
//! An effect with the animal's own levels (permanent environment) is absorbed exactly. Any other takes from each
//! record the share that the animal's records have of that level's whole information; of the fixed classes only the
//! one that takes most counts, which is the contemporary group.

use rayon::prelude::*;

use super::cross_product::Grouped;
use super::{Design, Term};
use crate::genetics::pedigree::NONE;
use crate::numerics::matrix::Matrix;
use crate::numerics::small;

/// A term that is not on the animal's own column.
struct Competitor<'a> {
    term: &'a Term,
    is_fixed: bool,
    /// For each level and trait, the information of its records and its prior.
    totals: Matrix,
    /// Where families are absorbed together: for each record, its family's information in the record's level.
    of_family: Vec<f64>,
}

/// Which records' information is wanted.
#[derive(Clone, Copy, Default)]
struct Scope<'a> {
    only_trait: Option<usize>,
    /// With `only_trait`: each node's family, or `NONE` for one that stands alone.
    families: Option<&'a [u32]>,
}

impl Competitor<'_> {
    fn sum_families(&mut self, family_of: impl Fn(usize) -> u64, information: impl Fn(usize) -> f64) {
        let mut sums = hashbrown::HashMap::<(u64, usize), f64>::new();
        let records = 0..self.term.level.len();
        for record in records.clone() {
            if let Some((level, value)) = self.term.at(record) {
                *sums.entry((family_of(record), level)).or_default() += value * value * information(record);
            }
        }
        let of_record =
            |record: usize| self.term.at(record).map_or(0.0, |(level, _)| sums[&(family_of(record), level)]);
        self.of_family = records.map(of_record).collect();
    }
}

/// One coefficient on the animal's own column.
struct Own<'a> {
    term: &'a Term,
    trait_index: usize,
    /// The random effect (the genetic one last) and the place in it.
    owner: (usize, usize),
}

impl Design {
    /// For each node, a block among all the components. Correlated traits and terms stay together.
    pub fn own_information(&self) -> Matrix {
        self.information_on(&self.genetic.places, Scope::default())
    }

    /// For each node, its effective record contribution to one component, from that trait's records alone.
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
            .information_on(&[place], Scope { only_trait: Some(j), families })
            .scaled(self.residual.covariance[(j, j)])
            .into_data();
        // Less than this is what rounding leaves of a record that is alone in its group.
        weights.into_iter().map(|weight| if weight > 1e-9 { weight } else { 0.0 }).collect()
    }

    fn information_on(&self, places: &[usize], Scope { only_trait, families }: Scope) -> Matrix {
        let (traits, terms, size) = (self.traits.len(), &self.genetic.effect.terms, places.len());
        let precision = |record: usize, i: usize, j: usize| match (only_trait, self.residual.precision(record)) {
            (None, (block, weight)) => weight * block[i * traits + j],
            (Some(only), (block, weight)) if (i, j) == (only, only) && block[i * traits + j] > 0.0 => {
                weight / self.residual.covariance[(i, j)]
            }
            _ => 0.0,
        };
        let mut blocks = Matrix::zeros(self.genetic.effect.levels, size * size);
        let mut columns: Vec<&String> = places.iter().map(|place| &terms[place / traits].column).collect();
        columns.sort();
        columns.dedup();
        for column in columns {
            let (own, mut competitors) = self.coefficients_around(column, places, &precision);
            let wanted: Vec<usize> = own
                .iter()
                .map_while(|own| places.iter().position(|&place| (self.others.len(), place) == own.owner))
                .collect();
            let prior = Matrix::from_fn(own.len(), own.len(), |a, b| match (own[a].owner, own[b].owner) {
                ((effect, i), (other, j)) if effect == other && effect < self.others.len() => {
                    self.others[effect].precision[(i, j)]
                }
                ((_, i), _) if a == b && a >= wanted.len() => self.genetic.covariance[(i, i)].recip(),
                _ => 0.0,
            });
            // Terms of one column have the same level wherever they both have one.
            let levels: Vec<u32> = (0..self.records())
                .map(|record| own[..wanted.len()].iter().map(|own| own.term.level[record]).min().unwrap_or(NONE))
                .collect();
            if let Some((j, families)) = only_trait.zip(families) {
                let family_of = |record: usize| match families.get(levels[record] as usize) {
                    Some(&family) if family != NONE => u64::from(family),
                    _ => 1 << 32 | u64::from(levels[record]),
                };
                for competitor in &mut competitors {
                    competitor.sum_families(family_of, |record| precision(record, j, j));
                }
            }
            let by_animal = Grouped::new(&levels, blocks.rows());
            blocks.data_mut().par_chunks_mut(size * size).enumerate().for_each_init(Vec::new, |local, (node, out)| {
                let (records, count) = (by_animal.get(node), own.len());
                if records.is_empty() {
                    return;
                }
                local.clear();
                local.extend_from_slice(prior.data());
                local.resize(count * count + count, 0.0);
                let (block, values) = local.split_at_mut(count * count);
                for record in records.iter().map(|&record| record as usize) {
                    for (value, own) in values.iter_mut().zip(&own) {
                        let left = left_over(&competitors, records, record, own.trait_index, &precision);
                        *value = own.term.at(record).map_or(0.0, |(_, value)| value * left.sqrt());
                    }
                    for (a, b) in (0..count).flat_map(|a| (0..count).map(move |b| (a, b))) {
                        block[a * count + b] +=
                            values[a] * values[b] * precision(record, own[a].trait_index, own[b].trait_index);
                    }
                }
                small::absorb_trailing(block, count, wanted.len());
                for (a, &i) in wanted.iter().enumerate() {
                    wanted.iter().enumerate().for_each(|(b, &j)| out[i * size + j] += block[a * count + b]);
                }
            });
        }
        blocks
    }

    /// The coefficients on `column`, the wanted ones first, and the terms on other columns.
    fn coefficients_around(
        &self,
        column: &str,
        places: &[usize],
        precision: &impl Fn(usize, usize, usize) -> f64,
    ) -> (Vec<Own<'_>>, Vec<Competitor<'_>>) {
        let (traits, mut own) = (self.traits.len(), Vec::new());
        let competitor = |term, levels: usize, prior: Option<&dyn Fn(usize) -> f64>| {
            let mut competitor = Competitor {
                term,
                is_fixed: prior.is_none(),
                of_family: Vec::new(),
                totals: Matrix::from_fn(levels, traits, |_, j| prior.map_or(0.0, |prior| prior(j))),
            };
            for (record, (level, value)) in
                (0..self.records()).filter_map(|record| Some((record, competitor.term.at(record)?)))
            {
                (0..traits).for_each(|j| competitor.totals[(level, j)] += value * value * precision(record, j, j));
            }
            competitor
        };
        let classes = self.fixed.iter().filter(|effect| effect.terms[0].covariate.is_none());
        let mut competitors: Vec<Competitor> =
            classes.map(|effect| competitor(&effect.terms[0], effect.levels, None)).collect();
        for (number, random) in self.others.iter().chain([&self.genetic]).enumerate() {
            for (at, term) in random.effect.terms.iter().enumerate() {
                let mine = random.places.iter().filter(|&&place| place / traits == at);
                match term.column == column {
                    true => {
                        own.extend(mine.map(|&place| Own { term, trait_index: place % traits, owner: (number, place) }))
                    }
                    false => competitors.push(competitor(
                        term,
                        random.effect.levels,
                        Some(&|j| random.covariance[(at * traits + j, at * traits + j)].recip()),
                    )),
                }
            }
        }
        own.sort_by_key(|own| !(own.owner.0 == self.others.len() && places.contains(&own.owner.1)));
        (own, competitors)
    }
}

/// The share of a record's information on trait `j` that the other effects leave to its animal.
fn left_over(
    competitors: &[Competitor],
    animal_records: &[u32],
    record: usize,
    j: usize,
    precision: &impl Fn(usize, usize, usize) -> f64,
) -> f64 {
    // A dam or a sire may have thousands of records; a sample of them gives its share well enough.
    let step = animal_records.len().div_ceil(64);
    let (mut by_fixed, mut by_random) = (1.0f64, 1.0);
    for Competitor { term, is_fixed, totals, of_family } in
        competitors.iter().filter(|competitor| competitor.term.applies[j] != 0.0)
    {
        let Some((level, _)) = term.at(record).filter(|&(level, _)| totals[(level, j)] > 0.0) else { continue };
        let information = |other: usize| {
            term.at(other)
                .filter(|(own, _)| *own == level)
                .map_or(0.0, |(_, value)| value * value * precision(other, j, j))
        };
        let others = animal_records.iter().step_by(step).map(|&other| other as usize).filter(|&other| other != record);
        let of_animal = || information(record) + step as f64 * others.map(information).sum::<f64>();
        let taken = of_family.get(record).copied().unwrap_or_else(of_animal);
        let left = (1.0 - taken / totals[(level, j)]).max(0.0);
        if *is_fixed { by_fixed = by_fixed.min(left) } else { by_random *= left }
    }
    by_fixed * by_random
}
