//! R: for each record, the residual covariance of the traits that it has, divided by its weight.

use rayon::prelude::*;

use crate::numerics::dense::partial_inverse;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_block_product;
use crate::numerics::with_width;

#[derive(Clone, Default)]
pub struct Residual {
    /// For each pattern of missing values, the traits that are there.
    pub observed: Vec<Vec<usize>>,
    pub(super) patterns: Vec<u32>,
    /// Empty where all are 1.
    pub(super) weights: Vec<f64>,
    pub(super) traits: usize,
    /// R₀.
    pub covariance: Matrix,
    pub(super) covariances: Vec<Matrix>,
    pub(super) precisions: Vec<Matrix>,
}

impl Residual {
    pub(super) fn set_covariance(&mut self, covariance: &Matrix) -> Option<()> {
        self.covariance = covariance.clone();
        let masked = |mask: Matrix| mask.times(covariance).times(&mask);
        self.covariances = self.indicators().into_iter().map(masked).collect();
        self.precisions =
            self.observed.iter().map(|observed| partial_inverse(covariance, observed)).collect::<Option<_>>()?;
        Some(())
    }

    /// For each pattern, the identity with zeros for the missing traits.
    pub(super) fn indicators(&self) -> Vec<Matrix> {
        let indicator = |observed: &Vec<usize>| {
            Matrix::from_fn(self.traits, self.traits, |i, j| f64::from(i == j && observed.contains(&i)))
        };
        self.observed.iter().map(indicator).collect()
    }

    #[inline(always)]
    pub fn pattern(&self, record: usize) -> usize {
        self.patterns[record] as usize
    }

    #[inline(always)]
    pub fn weight(&self, record: usize) -> f64 {
        self.weights.get(record).copied().unwrap_or(1.0)
    }

    pub fn has(&self, record: usize, trait_index: usize) -> bool {
        self.observed[self.pattern(record)].contains(&trait_index)
    }

    /// The record's block of R⁻¹ is this block times this weight.
    #[inline(always)]
    pub fn precision(&self, record: usize) -> (&[f64], f64) {
        (self.precisions[self.pattern(record)].data(), self.weight(record))
    }

    /// out ← R·v.
    pub fn multiply(&self, v: &[f64], out: &mut [f64]) {
        self.product(&self.covariances, true, v, out);
    }

    /// out ← R⁻¹·v, with zeros for the missing traits.
    pub fn divide(&self, v: &[f64], out: &mut [f64]) {
        self.product(&self.precisions, false, v, out);
    }

    pub fn inverse_times(&self, v: impl AsRef<[f64]>) -> Matrix {
        let mut out = Matrix::zeros(self.patterns.len(), self.traits);
        self.divide(v.as_ref(), out.data_mut());
        out
    }

    /// Sets the missing traits to zero.
    pub fn clear_missing(&self, v: &mut [f64]) {
        if self.observed.iter().any(|observed| observed.len() < self.traits) {
            let masks: Vec<Vec<f64>> = self.indicators().iter().map(Matrix::diagonal).collect();
            let rows = v.par_chunks_exact_mut(self.traits).zip(&self.patterns).with_min_len(1 << 14);
            rows.for_each(|(values, &pattern)| {
                values.iter_mut().zip(&masks[pattern as usize]).for_each(|(value, mask)| *value *= mask)
            });
        }
    }

    fn product(&self, blocks: &[Matrix], divide: bool, v: &[f64], out: &mut [f64]) {
        assert_eq!(v.len(), out.len());
        #[inline(always)]
        fn rows(
            traits: usize,
            residual: &Residual,
            (blocks, divide): (&[Matrix], bool),
            first: usize,
            v: &[f64],
            out: &mut [f64],
        ) {
            for (record, (out, v)) in (first..).zip(out.chunks_exact_mut(traits).zip(v.chunks_exact(traits))) {
                out.fill(0.0);
                add_block_product(out, &blocks[residual.pattern(record)].data()[..traits * traits], v);
                if let Some(&weight) = residual.weights.get(record) {
                    out.iter_mut().for_each(|value| *value *= if divide { weight.recip() } else { weight });
                }
            }
        }
        const CHUNK: usize = 1 << 14;
        let parts = out.par_chunks_mut(CHUNK * self.traits).zip(v.par_chunks(CHUNK * self.traits));
        parts
            .enumerate()
            .for_each(|(part, (out, v))| with_width!(self.traits, rows(self, (blocks, divide), part * CHUNK, v, out)));
    }
}
