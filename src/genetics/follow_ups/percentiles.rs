//! Where a value stands among those of a cohort.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::inputs::pedigree::Sex;

/// Of a larger cohort, only so many evenly spaced values are kept. A percentile is then right to
/// 0.05.
const MOST_LIMITS: usize = 2001;

/// The animals that percentiles are taken among; all of them where nothing is given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cohort {
    /// The first birth year that counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub born_from: Option<i32>,
    /// The last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub born_to: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sex: Option<Sex>,
}

pub struct Percentiles {
    pub animals: usize,
    /// For each component, rising.
    limits: Vec<Vec<f64>>,
}

/// The value at a share of the way through sorted ones.
fn at_share(sorted: &[f64], share: f64) -> f64 {
    let place = share * (sorted.len() - 1) as f64;
    let below = sorted[place.floor() as usize];
    let above = sorted[place.ceil() as usize];
    below + place.fract() * (above - below)
}

impl Percentiles {
    /// From each component's values, of at least one animal.
    pub fn new(values: Vec<Vec<f64>>) -> Self {
        let animals = values[0].len();
        let limits = |mut values: Vec<f64>| {
            values.par_sort_unstable_by(f64::total_cmp);
            if animals <= MOST_LIMITS {
                return values;
            }
            let shares = (0..MOST_LIMITS).map(|at| at as f64 / (MOST_LIMITS - 1) as f64);
            shares.map(|share| at_share(&values, share)).collect()
        };
        Self {
            animals,
            limits: values.into_iter().map(limits).collect(),
        }
    }

    /// From 0 for the lowest to 100 for the highest; animals that tie share their mean. `base` has
    /// been subtracted from `ebv`, and is from the limits too, so that ties stay ties.
    pub fn of(&self, component: usize, ebv: f64, base: f64) -> f64 {
        let limits = &self.limits[component];
        let lower = limits.partition_point(|limit| limit - base < ebv);
        let not_higher = limits.partition_point(|limit| limit - base <= ebv);
        if not_higher == 0 {
            return 0.0;
        }
        if lower == limits.len() {
            return 100.0;
        }
        if limits.len() == 1 {
            return 50.0;
        }

        let place = if lower < not_higher {
            (lower + not_higher - 1) as f64 / 2.0
        } else {
            let below = limits[lower - 1] - base;
            let above = limits[lower] - base;
            (lower - 1) as f64 + (ebv - below) / (above - below)
        };
        100.0 * place / (limits.len() - 1) as f64
    }

    /// The reverse, before any base.
    pub fn value_at(&self, component: usize, percentile: f64) -> f64 {
        at_share(&self.limits[component], percentile / 100.0)
    }

    pub fn bytes(&self) -> u64 {
        self.limits.iter().map(|all| 8 * all.len() as u64).sum()
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::numerics::seeded;

    #[test]
    fn a_percentile_is_the_mean_rank_however_many_animals_tie() {
        let mut random = seeded(1);
        for (animals, bound) in [(7, 1e-9), (2001, 1e-9), (30_000, 0.05)] {
            let value = |at: usize| match at % 3 {
                0 => 0.1,
                _ => random.random::<f64>().powi(3),
            };
            let values = Vec::from_iter((0..animals).map(value));
            let percentiles = Percentiles::new(vec![values.clone()]);

            for &value in values.iter().take(200) {
                let lower = values.iter().filter(|&&other| other < value).count();
                let equal = values.iter().filter(|&&other| other == value).count();
                let rank = lower as f64 + (equal - 1) as f64 / 2.0;
                let found = percentiles.of(0, value - 0.37, 0.37);
                assert!((found - 100.0 * rank / (animals - 1) as f64).abs() <= bound);
            }
            assert_eq!(percentiles.of(0, -1.0, 0.0), 0.0);
            assert_eq!(percentiles.of(0, 2.0, 0.0), 100.0);
            let top = percentiles.value_at(0, 95.0);
            assert!((percentiles.of(0, top, 0.0) - 95.0).abs() < 1e-6);
        }
    }
}
