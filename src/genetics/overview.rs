//! Breeding values in the large: their spread, their trend, and SNP effects along the genome, all binned so that
//! their size does not grow with the population. And two evaluations side by side.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::evaluation::{Fit, snp_effects};
use super::model::Component;
use super::pedigree::Population;
use super::relationship::Relationships;
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::{Agreement, mean, standard_deviation};
use crate::problem::{Problem, Result};

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Distribution {
    pub mean: f64,
    pub standard_deviation: f64,
    /// The least value, each percentile, and the greatest: 101 numbers.
    pub percentiles: Vec<f64>,
    /// Counts in 40 equal bins from the least value to the greatest.
    pub histogram: Vec<usize>,
}

impl Distribution {
    pub fn new(mut values: Vec<f64>) -> Self {
        const BINS: usize = 40;
        rayon::slice::ParallelSliceMut::par_sort_unstable_by(&mut values[..], f64::total_cmp);
        let percentiles: Vec<f64> = (0..=100).map(|percent| values[(values.len() - 1) * percent / 100]).collect();
        let (mut histogram, width) = (vec![0; BINS], (percentiles[100] - percentiles[0]) / BINS as f64);
        values.iter().for_each(|value| histogram[(((value - percentiles[0]) / width) as usize).min(BINS - 1)] += 1);
        Self { mean: mean(&values), standard_deviation: standard_deviation(&values), percentiles, histogram }
    }

    /// For each column of the animals' rows.
    pub fn of_animals(values: &Matrix, population: &Population) -> Vec<Self> {
        (0..values.cols()).map(|j| Self::new(values.column(j).split_off(population.groups))).collect()
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct YearMean {
    pub year: i32,
    pub animals: usize,
    pub mean: f64,
}

fn trend(values: impl Iterator<Item = (Option<i32>, f64)>) -> Vec<YearMean> {
    let mut years = BTreeMap::<i32, (usize, f64)>::new();
    for (year, value) in values.filter_map(|(year, value)| Some((year?, value))) {
        let (count, sum) = years.entry(year).or_default();
        (*count, *sum) = (*count + 1, *sum + value);
    }
    years.into_iter().map(|(year, (animals, sum))| YearMean { year, animals, mean: sum / animals as f64 }).collect()
}

/// The largest effect among some neighbouring SNPs.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Peak {
    pub chromosome: String,
    pub snp: String,
    pub effect: f64,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Overview {
    #[serde(flatten)]
    pub component: Component,
    pub values: Distribution,
    /// Empty without birth dates.
    pub trend: Vec<YearMean>,
    /// At most about 400, in the order of the genome.
    pub snp_peaks: Vec<Peak>,
}

impl Overview {
    pub fn all(relationships: &Relationships, fit: &Fit, components: &[Component]) -> Vec<Self> {
        let (population, effects) = (&relationships.population, snp_effects(relationships, fit));
        let peaks = |j: usize| {
            let Some((genomic, effects)) = relationships.genomic.as_ref().zip(effects.as_ref()) else {
                return Vec::new();
            };
            let (chip, mut order) = (&genomic.chip, Vec::from_iter(0..effects.rows()));
            order
                .sort_by_key(|&at| (chip.snps[at].chromosome.len(), &chip.snps[at].chromosome, chip.snps[at].position));
            let largest = order.chunks(order.len().div_ceil(400)).filter_map(|bin| {
                bin.iter().max_by(|&&a, &&b| effects[(a, j)].abs().total_cmp(&effects[(b, j)].abs()))
            });
            largest
                .map(|&at| Peak {
                    chromosome: chip.snps[at].chromosome.clone(),
                    snp: chip.names.get(at).into(),
                    effect: effects[(at, j)],
                })
                .collect()
        };
        let overview = |(j, (component, values)): (usize, (&Component, Distribution))| Self {
            component: component.clone(),
            values,
            trend: trend(population.animals().map(|node| (population.birth_year(node), fit.values[(node, j)]))),
            snp_peaks: peaks(j),
        };
        components.iter().zip(Distribution::of_animals(&fit.values, population)).enumerate().map(overview).collect()
    }

    /// Moves the values to another genetic base.
    pub fn shift(&mut self, base: f64) {
        self.values.mean -= base;
        self.values
            .percentiles
            .iter_mut()
            .chain(self.trend.iter_mut().map(|year| &mut year.mean))
            .for_each(|value| *value -= base);
    }
}

#[derive(Serialize, ToSchema)]
pub struct Mover {
    pub animal: String,
    pub before: f64,
    pub after: f64,
    /// Less the mean change, in standard deviations of the earlier values.
    pub change: f64,
}

/// One kind of breeding value in two evaluations, over the animals that both have.
#[derive(Serialize, ToSchema)]
pub struct Comparison {
    #[serde(flatten)]
    pub component: Component,
    pub animals: usize,
    /// The regression of the later values on the earlier ones.
    #[serde(flatten)]
    pub agreement: Agreement,
    pub mean_change: f64,
    pub trend_before: Vec<YearMean>,
    pub trend_after: Vec<YearMean>,
    /// The later evaluation's best 100 that were not among the earlier one's, best first. Highest counts as best.
    pub entered_top: Vec<String>,
    pub left_top: Vec<String>,
    /// The 20 that moved most.
    pub movers: Vec<Mover>,
    /// Animals counted on a grid of 50 × 50: the earlier value, the later one, and their number.
    pub cells: Vec<[f64; 3]>,
}

pub struct Side<'a> {
    pub population: &'a Population,
    pub values: &'a Matrix,
    pub components: &'a [Component],
}

impl Side<'_> {
    fn top(&self, j: usize) -> Vec<&str> {
        let (mut nodes, best_first) = (Vec::from_iter(self.population.animals()), |a: &usize, b: &usize| {
            self.values[(*b, j)].total_cmp(&self.values[(*a, j)]).then(a.cmp(b))
        });
        if nodes.len() > 100 {
            nodes.select_nth_unstable_by(100, best_first);
            nodes.truncate(100);
        }
        nodes.sort_by(best_first);
        nodes.into_iter().map(|node| self.population.ids.get(node)).collect()
    }
}

pub fn compare(earlier: &Side, later: &Side) -> Result<Vec<Comparison>> {
    let shared: Vec<(usize, usize)> = later
        .population
        .animals()
        .filter_map(|node| Some((earlier.population.find_animal(later.population.ids.get(node))?, node)))
        .collect();
    let comparison = |(j, component): (usize, &Component)| {
        let i = earlier
            .components
            .iter()
            .position(|own| (&own.term, &own.trait_name) == (&component.term, &component.trait_name))?;
        let (before, after): (Vec<f64>, Vec<f64>) =
            shared.iter().map(|&(old, new)| (earlier.values[(old, i)], later.values[(new, j)])).unzip();
        let (mean_change, spread) = (mean(&after) - mean(&before), standard_deviation(&before).max(f64::MIN_POSITIVE));
        let (change, mut order) =
            (|at: usize| (after[at] - before[at] - mean_change) / spread, Vec::from_iter(0..shared.len()));
        order.sort_unstable_by(|&a, &b| change(b).abs().total_cmp(&change(a).abs()));
        let mover = |&at: &usize| Mover {
            animal: later.population.ids.get(shared[at].1).into(),
            before: before[at],
            after: after[at],
            change: change(at),
        };
        let by_year = |values: &[f64]| {
            trend(shared.iter().map(|&(_, node)| later.population.birth_year(node)).zip(values.iter().copied()))
        };
        let only = |own: &[&str], other: &[&str]| {
            let other: HashSet<&&str> = other.iter().collect();
            own.iter().filter(|id| !other.contains(id)).map(|id| id.to_string()).collect()
        };
        let (old_top, new_top) = (earlier.top(i), later.top(j));
        Some(Comparison {
            component: component.clone(),
            animals: shared.len(),
            agreement: Agreement::new(&before, &after),
            mean_change,
            trend_before: by_year(&before),
            trend_after: by_year(&after),
            entered_top: only(&new_top, &old_top),
            left_top: only(&old_top, &new_top),
            movers: order.iter().take(20).map(mover).collect(),
            cells: grid(&before, &after),
        })
    };
    let found: Vec<Comparison> =
        later.components.iter().enumerate().filter(|_| !shared.is_empty()).filter_map(comparison).collect();
    if found.is_empty() {
        Err(Problem::data("the two evaluations have no animal and trait in common"))
    } else {
        Ok(found)
    }
}

/// Points counted on a grid of 50 × 50: each cell's centre and count.
pub fn grid(x: &[f64], y: &[f64]) -> Vec<[f64; 3]> {
    let axis = |values: &[f64]| {
        let (least, greatest) = values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(least, greatest), &value| {
            (least.min(value), greatest.max(value))
        });
        (least, ((greatest - least) / 49.0).max(f64::MIN_POSITIVE))
    };
    let (axes, mut cells) = ([axis(x), axis(y)], BTreeMap::<[i64; 2], f64>::new());
    let cell = |value: f64, (least, step): (f64, f64)| ((value - least) / step).round() as i64;
    x.iter().zip(y).for_each(|(&x, &y)| *cells.entry([cell(x, axes[0]), cell(y, axes[1])]).or_default() += 1.0);
    cells
        .into_iter()
        .map(|([i, j], count)| [axes[0].0 + i as f64 * axes[0].1, axes[1].0 + j as f64 * axes[1].1, count])
        .collect()
}
