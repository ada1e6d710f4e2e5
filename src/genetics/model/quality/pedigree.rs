//! Completeness and inbreeding by year of birth.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::inputs::data::Date;
use crate::genetics::inputs::pedigree::{NONE, Parents, known, prefetch_ahead};

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct YearSummary {
    pub year: i32,
    pub animals: usize,
    /// The share of them with a known sire.
    pub sire_known: f64,
    pub dam_known: f64,
    /// Equivalent complete generations: the sum over an animal's known ancestors of one half per generation back.
    pub complete_generations: f64,
    /// The mean; null before an evaluation or dry run has settled which codes are groups.
    pub inbreeding: Option<f64>,
}

pub fn by_birth_year(
    parents: &[Parents],
    born: &[Option<Date>],
    inbreeding: Option<&[f64]>,
) -> Vec<YearSummary> {
    let mut generations = vec![0.0; parents.len()];
    let mut years = BTreeMap::<i16, [f64; 5]>::new();
    for (animal, &[sire, dam]) in parents.iter().enumerate() {
        prefetch_ahead(parents, animal, &generations, 1);
        generations[animal] = known([sire, dam])
            .map(|parent| (1.0 + generations[parent]) / 2.0)
            .sum();
        if let Some(date) = born[animal] {
            let figures = [
                1.0,
                f64::from(sire != NONE),
                f64::from(dam != NONE),
                generations[animal],
                inbreeding.map_or(0.0, |all| all[animal]),
            ];
            for (sum, figures) in years.entry(date.year).or_default().iter_mut().zip(figures) {
                *sum += figures;
            }
        }
    }

    let summary = |(year, sums): (i16, [f64; 5])| {
        let [_, sire_known, dam_known, complete_generations, mean] = sums.map(|sum| sum / sums[0]);
        YearSummary {
            year: year.into(),
            animals: sums[0] as usize,
            sire_known,
            dam_known,
            complete_generations,
            inbreeding: inbreeding.map(|_| mean),
        }
    };
    years.into_iter().map(summary).collect()
}
