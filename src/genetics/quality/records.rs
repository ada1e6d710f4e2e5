//! The records: missing values, outliers, thin levels, and identifiers that nearly match.

use std::collections::{HashMap, HashSet};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::data::{Decimal, Table, is_missing};
use crate::genetics::identifiers::folded;
use crate::genetics::pedigree::NONE;
use crate::genetics::study::Study;
use crate::numerics::statistics::{mean, quantile, standard_deviation};
use crate::warning::{Finding, Warning};

/// Robust standard deviations from the median beyond which a record is listed.
const OUTLYING: f64 = 5.0;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Spread {
    pub mean: f64,
    pub standard_deviation: f64,
    pub least: f64,
    pub greatest: f64,
}

impl Spread {
    fn new(values: &[f64]) -> Option<Self> {
        let (least, greatest) = (values.iter().copied().reduce(f64::min)?, values.iter().copied().reduce(f64::max)?);
        Some(Self { mean: mean(values), standard_deviation: standard_deviation(values), least, greatest })
            .filter(|spread| spread.standard_deviation.is_finite())
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct ColumnSummary {
    pub name: String,
    pub missing: usize,
    /// Different values, counted up to 10,000.
    pub distinct: usize,
    /// Values that are not numbers.
    pub texts: usize,
    /// Of the numbers, where they are the greater part.
    pub numbers: Option<Spread>,
}

impl ColumnSummary {
    pub fn all(table: &Table) -> Vec<Self> {
        let summary = |(name, column): (&String, &crate::genetics::data::Texts)| {
            let (mut distinct, mut numbers, mut present) = (HashSet::new(), Vec::new(), 0);
            for text in column.iter().filter(|text| !is_missing(text)) {
                present += 1;
                distinct.extend((distinct.len() < 10_000).then_some(text));
                numbers.extend(table.decimal.unwrap_or(Decimal::Point).parse(text));
            }
            let (missing, texts) = (column.len() - present, present - numbers.len());
            Self {
                name: name.clone(),
                missing,
                distinct: distinct.len(),
                texts,
                numbers: Spread::new(&numbers).filter(|_| numbers.len() > texts),
            }
        };
        table.header.par_iter().zip(&table.columns).map(summary).collect()
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct TraitSummary {
    pub name: String,
    pub observations: usize,
    /// Among the records that are used.
    pub missing: usize,
    #[serde(flatten)]
    pub spread: Option<Spread>,
}

pub fn check(study: &Study, warnings: &mut Vec<Warning>) -> Vec<TraitSummary> {
    let (design, population) = (&study.design, &study.relationships.population);
    let animal = |record: usize| {
        Some(design.genetic.effect.terms[0].level[record])
            .filter(|&node| node != NONE)
            .map_or("", |node| population.ids.get(node as usize))
    };
    let (mut summaries, mut outliers, mut singles) = (Vec::new(), Vec::new(), Vec::new());
    for (j, name) in design.traits.iter().enumerate() {
        let records: Vec<usize> = (0..design.records()).filter(|&record| design.residual.has(record, j)).collect();
        let values: Vec<f64> = records.iter().map(|&record| design.y[(record, j)]).collect();
        let median = quantile(&values, 0.5);
        let robust = 1.4826 * quantile(&values.iter().map(|value| (value - median).abs()).collect::<Vec<_>>(), 0.5);
        let limit = OUTLYING * if robust > 0.0 { robust } else { standard_deviation(&values) };
        let far = records.iter().zip(&values).filter(|(_, value)| (*value - median).abs() > limit);
        outliers.extend(far.map(|(&record, value)| {
            Finding::new(animal(record))
                .on_line(design.lines[record])
                .noting(format!("{name} is {value}; the median is {median}"))
        }));
        summaries.push(TraitSummary {
            name: name.clone(),
            observations: values.len(),
            missing: design.records() - values.len(),
            spread: Spread::new(&values),
        });
    }
    for effect in design.fixed.iter().filter(|effect| effect.labels.len() > 0) {
        let (levels, mut counts) = (&effect.terms[0].level, vec![0u32; effect.levels]);
        levels.iter().filter(|&&level| level != NONE).for_each(|&level| counts[level as usize] += 1);
        let alone = levels.iter().enumerate().filter(|(_, level)| counts.get(**level as usize) == Some(&1));
        singles.extend(alone.map(|(record, &level)| {
            Finding::new(effect.labels.get(level as usize)).on_line(design.lines[record]).noting(&effect.name)
        }));
    }
    warnings.extend(Warning::listing(
        "outlier",
        "Records more than 5 robust standard deviations from their median, kept",
        outliers,
    ));
    warnings.extend(Warning::listing(
        "level_with_one_record",
        "Levels of fixed effects with one record, which then tells nothing",
        singles,
    ));
    warnings.extend(near_matches(study));
    summaries
}

/// Animals that were added to the pedigree, although it has one that differs only in case, blanks or leading zeros.
fn near_matches(study: &Study) -> Option<Warning> {
    let population = &study.relationships.population;
    let plain =
        |node: usize| folded(population.ids.get(node)).trim_start_matches('0').trim_end_matches(".0").to_string();
    let added: HashMap<String, usize> =
        population.animals().filter(|&node| population.source[node] == NONE).map(|node| (plain(node), node)).collect();
    let listed = population.animals().filter(|&node| !added.is_empty() && population.source[node] != NONE);
    let found = listed.filter_map(|node| {
        Some(
            Finding::new(population.ids.get(*added.get(&plain(node))?))
                .noting(format!("the pedigree has {}", population.ids.get(node))),
        )
    });
    Warning::listing(
        "identifier_nearly_matches",
        "Identifiers that match nothing, but nearly match one in the pedigree; taken as other animals",
        found,
    )
}
