//! R: for each record, the residual covariance of the traits that it has, divided by its weight.
//!
//! Records with the same traits share their block. Nothing outside this file depends on that.

use std::borrow::Cow;
use std::collections::HashMap;

use rayon::prelude::*;

use crate::numerics::dense::{Cholesky, partial_inverse};
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_block_product;
use crate::numerics::with_width;

#[derive(Clone, Default)]
pub struct Residual {
    traits: usize,
    /// For each pattern of missing values, the traits that are there.
    observed: Vec<Vec<usize>>,
    /// Each pattern's number, by a bit for each of its traits.
    pattern_numbers: HashMap<u64, u32>,
    /// For each record.
    patterns: Vec<u32>,
    /// Empty where all are 1.
    weights: Vec<f64>,
    /// R₀.
    covariance: Matrix,
    /// For each pattern.
    covariances: Vec<Matrix>,
    precisions: Vec<Matrix>,
}

/// One record's block of a block-diagonal matrix, with zeros for the traits that it lacks.
#[derive(Clone, Copy)]
pub struct RecordBlock<'a> {
    /// Row by row, before the weight.
    pub entries: &'a [f64],
    pub weight: f64,
}

/// A block-diagonal matrix over the records.
pub struct RecordBlocks<'a> {
    patterns: &'a [u32],
    by_pattern: Cow<'a, [Matrix]>,
    weights: &'a [f64],
}

impl RecordBlocks<'_> {
    #[inline(always)]
    pub fn of(&self, record: usize) -> RecordBlock<'_> {
        RecordBlock {
            entries: self.by_pattern[self.patterns[record] as usize].data(),
            weight: self.weights.get(record).copied().unwrap_or(1.0),
        }
    }
}

#[derive(Clone, Copy)]
enum Power {
    Plain,
    Inverse,
}

impl Residual {
    pub(super) fn new(traits: usize) -> Self {
        Self {
            traits,
            ..Self::default()
        }
    }

    /// `observed` has a bit for each of the record's traits. Either all records have a weight, or
    /// none.
    pub(super) fn add_record(&mut self, observed: u64, weight: Option<f64>) {
        let pattern = *self.pattern_numbers.entry(observed).or_insert_with(|| {
            self.observed.push(
                (0..self.traits)
                    .filter(|j| observed >> j & 1 == 1)
                    .collect(),
            );
            self.observed.len() as u32 - 1
        });
        self.patterns.push(pattern);
        self.weights.extend(weight);
    }

    /// `None` where it is not positive definite.
    pub(super) fn set_covariance(&mut self, covariance: &Matrix) -> Option<()> {
        self.covariance = covariance.clone();
        let masked = |mask: &Matrix| mask.times(covariance).times(mask);
        self.covariances = self.indicators().by_pattern.iter().map(masked).collect();
        let precisions = self
            .observed
            .iter()
            .map(|observed| partial_inverse(covariance, observed));
        self.precisions = precisions.collect::<Option<_>>()?;
        Some(())
    }

    /// R₀: that of a record with every trait and a weight of 1.
    pub fn covariance(&self) -> &Matrix {
        &self.covariance
    }

    #[inline]
    pub fn variance(&self, trait_index: usize) -> f64 {
        self.covariance[(trait_index, trait_index)]
    }

    /// The traits that a record has, rising.
    #[inline]
    pub fn traits_of(&self, record: usize) -> &[usize] {
        &self.observed[self.patterns[record] as usize]
    }

    #[inline]
    pub fn has(&self, record: usize, trait_index: usize) -> bool {
        self.traits_of(record).contains(&trait_index)
    }

    /// Whether any record has both traits.
    pub fn has_together(&self, a: usize, b: usize) -> bool {
        self.observed
            .iter()
            .any(|traits| traits.contains(&a) && traits.contains(&b))
    }

    #[inline(always)]
    pub fn weight(&self, record: usize) -> f64 {
        self.weights.get(record).copied().unwrap_or(1.0)
    }

    /// R⁻¹.
    pub fn precisions(&self) -> RecordBlocks<'_> {
        RecordBlocks {
            patterns: &self.patterns,
            by_pattern: Cow::from(&self.precisions),
            weights: &self.weights,
        }
    }

    /// The identity, for the traits that are there.
    pub fn indicators(&self) -> RecordBlocks<'_> {
        self.ones_where(&|i, j| i == j)
    }

    /// Ones wherever R⁻¹ may have an entry.
    pub fn links(&self) -> RecordBlocks<'_> {
        self.ones_where(&|_, _| true)
    }

    fn ones_where(&self, is_wanted: &dyn Fn(usize, usize) -> bool) -> RecordBlocks<'_> {
        let block = |observed: &Vec<usize>| {
            let is_one = |i, j| is_wanted(i, j) && observed.contains(&i) && observed.contains(&j);
            Matrix::from_fn(self.traits, self.traits, |i, j| f64::from(is_one(i, j)))
        };
        RecordBlocks {
            patterns: &self.patterns,
            by_pattern: self.observed.iter().map(block).collect(),
            weights: &[],
        }
    }

    /// What the blocks of R, of R⁻¹ and of the indicators take.
    pub fn block_bytes(&self) -> usize {
        24 * self.observed.len() * self.traits.pow(2)
    }

    /// log|R|.
    pub fn log_determinant(&self) -> f64 {
        let of_pattern = |observed: &Vec<usize>| {
            let factor = Cholesky::new(self.covariance.submatrix(observed, observed));
            factor.map_or(f64::NAN, |factor| factor.log_determinant())
        };
        let by_pattern = Vec::from_iter(self.observed.iter().map(of_pattern));
        let of_record = |(record, &pattern): (usize, &u32)| {
            by_pattern[pattern as usize]
                - self.traits_of(record).len() as f64 * self.weight(record).ln()
        };
        self.patterns.iter().enumerate().map(of_record).sum()
    }

    /// out ← R·v.
    pub fn multiply(&self, v: &[f64], out: &mut [f64]) {
        self.product(Power::Plain, v, out);
    }

    /// out ← R⁻¹·v, with zeros for the missing traits.
    pub fn divide(&self, v: &[f64], out: &mut [f64]) {
        self.product(Power::Inverse, v, out);
    }

    pub fn inverse_times(&self, v: impl AsRef<[f64]>) -> Matrix {
        let mut out = Matrix::zeros(self.patterns.len(), self.traits);
        self.divide(v.as_ref(), out.data_mut());
        out
    }

    /// Sets the missing traits to zero.
    pub fn clear_missing(&self, v: &mut [f64]) {
        if self
            .observed
            .iter()
            .all(|observed| observed.len() == self.traits)
        {
            return;
        }

        let masks = Vec::from_iter(self.indicators().by_pattern.iter().map(Matrix::diagonal));
        let records = v.par_chunks_exact_mut(self.traits).zip(&self.patterns);
        records
            .with_min_len(1 << 14)
            .for_each(|(values, &pattern)| {
                for (value, mask) in values.iter_mut().zip(&masks[pattern as usize]) {
                    *value *= mask;
                }
            });
    }

    fn product(&self, power: Power, v: &[f64], out: &mut [f64]) {
        const CHUNK: usize = 1 << 14;
        assert_eq!(v.len(), out.len());
        let size = CHUNK * self.traits;
        let parts = out.par_chunks_mut(size).zip(v.par_chunks(size));
        parts.enumerate().for_each(|(part, (out, v))| {
            with_width!(
                self.traits,
                multiply_records(self, power, part * CHUNK, v, out)
            );
        });
    }
}

#[inline(always)]
fn multiply_records(
    traits: usize,
    residual: &Residual,
    power: Power,
    first: usize,
    v: &[f64],
    out: &mut [f64],
) {
    let blocks = match power {
        Power::Plain => &residual.covariances,
        Power::Inverse => &residual.precisions,
    };
    let records = out.chunks_exact_mut(traits).zip(v.chunks_exact(traits));
    for (record, (out, v)) in (first..).zip(records) {
        let block = &blocks[residual.patterns[record] as usize];
        out.fill(0.0);
        add_block_product(out, &block.data()[..traits * traits], v);

        let Some(&weight) = residual.weights.get(record) else {
            continue;
        };
        let factor = match power {
            Power::Plain => weight.recip(),
            Power::Inverse => weight,
        };
        for value in out {
            *value *= factor;
        }
    }
}
