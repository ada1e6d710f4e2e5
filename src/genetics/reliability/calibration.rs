//! The seven steps rank animals well but miss their level, most in selected and inbred populations. So a sample is
//! solved exactly, and the approximation corrected by a small regression whose leave-one-out error is reported.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::steps::Approximation;
use crate::numerics::dense::inverse;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::dot;

const FEATURES: usize = 7;

/// The sets of features that are tried; the first is a straight line, and the second a level.
const CANDIDATES: [&[usize]; 10] = [
    &[0, 1],
    &[0],
    &[0, 1, 2],
    &[0, 1, 3],
    &[0, 1, 2, 3],
    &[0, 1, 3, 4],
    &[0, 1, 2, 3, 4],
    &[0, 1, 2, 5],
    &[0, 1, 2, 3, 5],
    &[0, 1, 2, 3, 4, 5, 6],
];

/// How freely a correction may follow its sample. The less an animal is like the sample, the less of a curve holds.
#[derive(Clone, Copy)]
pub enum Freedom {
    Level,
    Line,
    Curve,
}

fn features(approximation: Approximation) -> [f64; FEATURES] {
    let (total, Approximation { mean, variance, pedigree, .. }) = (approximation.total(), approximation);
    [1.0, total, mean, variance.recip() - 1.0, total * total, pedigree, mean.sqrt()]
}

/// What is added to 1 − reliability, per feature.
#[derive(Clone, Copy, Default)]
pub struct Correction(pub [f64; FEATURES]);

impl Correction {
    pub fn reliability(&self, approximation: Approximation) -> f64 {
        (1.0 - approximation.total() - dot(&self.0, &features(approximation))).clamp(0.0, 1.0)
    }
}

/// How one kind of animal was calibrated.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Calibration {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    /// `genotyped`, `young_genotyped` or `not_genotyped`.
    pub animals: String,
    /// The animals that were solved exactly.
    pub sample: usize,
    /// The root mean square error of their reliabilities before calibration.
    pub error_before: f64,
    /// The same afterwards, each left out of its own correction: the estimate for all these animals.
    pub estimated_error: f64,
}

/// Half of the sample follows the animals, at even ranks. The other half follows the range, at even steps, so that
/// the few proven sires are not left to extrapolation.
pub fn choose_sample(mut animals: Vec<usize>, size: usize, approximate: impl Fn(usize) -> f64) -> Vec<usize> {
    if animals.len() <= size {
        return animals;
    }
    animals.sort_by(|&a, &b| approximate(a).total_cmp(&approximate(b)));
    let (least, range, half) =
        (approximate(animals[0]), approximate(animals[animals.len() - 1]) - approximate(animals[0]), size / 2);
    let by_rank = (0..half).map(|at| (2 * at + 1) * animals.len() / (2 * half));
    let by_value = (0..half).map(|at| {
        animals.partition_point(|&animal| approximate(animal) < least + range * (at as f64 + 0.5) / half as f64)
    });
    let ranks: std::collections::BTreeSet<usize> =
        by_rank.chain(by_value).map(|rank| rank.min(animals.len() - 1)).collect();
    ranks.into_iter().map(|rank| animals[rank]).collect()
}

/// `sample` pairs approximations with the exact 1 − reliability. Returns the errors before and after too.
pub fn fit(sample: &[(Approximation, f64)], freedom: Freedom) -> (Correction, [f64; 2]) {
    let misses = Matrix::from_fn(sample.len(), 1, |i, _| sample[i].1.min(1.0) - sample[i].0.total());
    let root_mean = |squares: f64| (squares / sample.len().max(1) as f64).sqrt();
    let before = root_mean(dot(misses.data(), misses.data()));
    let regress = |used: &&[usize]| {
        let x = Matrix::from_fn(sample.len(), used.len(), |i, j| features(sample[i].0)[used[j]]);
        // The ridge keeps a feature that hardly varies in the sample from a wild coefficient.
        let spread =
            inverse(&x.transposed_times(&x).plus_diagonal(|j| if j == 0 { 1e-9 } else { 1e-5 * sample.len() as f64 }))?;
        let (coefficients, leverage) = (spread.times(&x.transposed_times(&misses)), x.times(&spread));
        let left_out = (0..sample.len())
            .map(|i| (misses[(i, 0)] - dot(x.row(i), coefficients.data())) / (1.0 - dot(leverage.row(i), x.row(i))));
        let mut correction = Correction::default();
        used.iter().zip(coefficients.data()).for_each(|(&feature, &coefficient)| correction.0[feature] = coefficient);
        Some((correction, root_mean(left_out.map(|error| error * error).sum())))
    };
    let candidates = match freedom {
        Freedom::Level => &CANDIDATES[1..2],
        Freedom::Line => &CANDIDATES[..2],
        Freedom::Curve => &CANDIDATES[..],
    };
    let fits = candidates.iter().filter(|used| 3 * used.len() <= sample.len()).filter_map(regress);
    // A later candidate must be clearly better, or choosing among them would itself fit the noise.
    let (correction, after) = fits
        .reduce(|best, next| if next.1 < 0.93 * best.1 { next } else { best })
        .unwrap_or((Correction::default(), before));
    (correction, [before, after])
}
