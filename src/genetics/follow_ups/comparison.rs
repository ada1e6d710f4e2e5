//! An evaluation beside an earlier one.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::overview::{YearMean, grid, trend};
use crate::genetics::inputs::pedigree::Population;
use crate::genetics::model::design::Component;
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::{Agreement, mean, standard_deviation};
use crate::problem::{Problem, Result};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Mover {
    pub animal: String,
    pub before: f64,
    pub after: f64,
    /// Less the mean change, in standard deviations of the earlier values.
    pub change: f64,
}

/// One kind of breeding value in two evaluations, over the animals that both have.
#[derive(Serialize, Deserialize, ToSchema)]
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

impl Comparison {
    /// How much steeper the trend has become, in genetic standard deviations a year. `None` without
    /// two birth years.
    pub fn trend_change(&self) -> Option<f64> {
        let years = &self.trend_after;
        let animals: f64 = years.iter().map(|year| year.animals as f64).sum();
        let weighted = |year: &YearMean| year.animals as f64 * f64::from(year.year);
        let middle = years.iter().map(weighted).sum::<f64>() / animals;

        let mut products = 0.0;
        let mut squares = 0.0;
        for (before, after) in self.trend_before.iter().zip(years) {
            let distance = f64::from(after.year) - middle;
            products += after.animals as f64 * distance * (after.mean - before.mean);
            squares += after.animals as f64 * distance * distance;
        }
        (years.len() > 1).then(|| products / squares / self.component.variance.sqrt())
    }
}

pub struct Side<'a> {
    pub population: &'a Population,
    pub values: &'a Matrix,
    pub components: &'a [Component],
}

impl Side<'_> {
    fn top(&self, j: usize) -> Vec<&str> {
        let mut nodes = Vec::from_iter(self.population.animals());
        let best_first = |a: &usize, b: &usize| {
            self.values[(*b, j)]
                .total_cmp(&self.values[(*a, j)])
                .then(a.cmp(b))
        };
        if nodes.len() > 100 {
            nodes.select_nth_unstable_by(100, best_first);
            nodes.truncate(100);
        }
        nodes.sort_by(best_first);
        nodes
            .into_iter()
            .map(|node| self.population.ids.get(node))
            .collect()
    }
}

/// An animal's node in each evaluation.
struct InBoth {
    earlier: usize,
    later: usize,
}

fn missing_from(others: &[&str], ids: &[&str]) -> Vec<String> {
    let others: HashSet<&&str> = others.iter().collect();
    ids.iter()
        .filter(|id| !others.contains(id))
        .map(|id| id.to_string())
        .collect()
}

/// `None` where the earlier evaluation lacks the later one's component `j`.
fn compare_component(
    earlier: &Side,
    later: &Side,
    animals: &[InBoth],
    j: usize,
) -> Option<Comparison> {
    let component = &later.components[j];
    let is_same = |other: &Component| {
        other.term == component.term && other.trait_name == component.trait_name
    };
    let i = earlier.components.iter().position(is_same)?;
    let before = Vec::from_iter(
        animals
            .iter()
            .map(|animal| earlier.values[(animal.earlier, i)]),
    );
    let after = Vec::from_iter(animals.iter().map(|animal| later.values[(animal.later, j)]));

    let mean_change = mean(&after) - mean(&before);
    let unit = standard_deviation(&before).max(f64::MIN_POSITIVE);
    let change = |at: usize| (after[at] - before[at] - mean_change) / unit;
    let mut order = Vec::from_iter(0..animals.len());
    order.sort_unstable_by(|&a, &b| change(b).abs().total_cmp(&change(a).abs()));
    let mover = |&at: &usize| Mover {
        animal: later.population.ids.get(animals[at].later).into(),
        before: before[at],
        after: after[at],
        change: change(at),
    };

    let years = animals
        .iter()
        .map(|animal| later.population.birth_year(animal.later));
    let old_top = earlier.top(i);
    let new_top = later.top(j);
    Some(Comparison {
        component: component.clone(),
        animals: animals.len(),
        agreement: Agreement::new(&before, &after),
        mean_change,
        trend_before: trend(years.clone().zip(before.iter().copied())),
        trend_after: trend(years.zip(after.iter().copied())),
        entered_top: missing_from(&old_top, &new_top),
        left_top: missing_from(&new_top, &old_top),
        movers: order.iter().take(20).map(mover).collect(),
        cells: grid(&before, &after),
    })
}

pub fn compare(earlier: &Side, later: &Side) -> Result<Vec<Comparison>> {
    let in_both = |node: usize| {
        let earlier = earlier
            .population
            .find_animal(later.population.ids.get(node))?;
        Some(InBoth {
            earlier,
            later: node,
        })
    };
    let animals = Vec::from_iter(later.population.animals().filter_map(in_both));
    let components = 0..later.components.len();
    let found = Vec::from_iter(
        components
            .filter(|_| !animals.is_empty())
            .filter_map(|j| compare_component(earlier, later, &animals, j)),
    );

    if found.is_empty() {
        return Err(Problem::data(
            "the two evaluations have no animal and trait in common",
        ));
    }
    Ok(found)
}
