//! Z, the marker covariates, applied straight from the packed calls.
//!
//! Z = [√b·(calls − 2p)/√(2Σp(1−p)), √|a|·1]. The last column is the constant marker that tuning
//! adds, so that G = ZZ' is a·11' + b·G_untuned; where a is negative, that column's square is
//! subtracted. A missing call takes its SNP's observed mean.

use serde::{Deserialize, Serialize};

use super::Tally;
use crate::numerics::dense::add_cross_product;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Coding, MISSING, Packed};
use crate::numerics::vector::{add_scaled, dot};
use crate::numerics::{Precision, ranges};
use crate::problem::{Problem, Result};
use crate::progress::Progress;

#[derive(Serialize, Deserialize)]
pub struct Markers {
    pub calls: Packed,
    /// 2p.
    pub centre: Vec<f64>,
    /// The observed mean.
    pub fill: Vec<f64>,
    pub scale: f64,
    /// a.
    pub constant: f64,
}

impl Markers {
    pub fn new(calls: Packed, tallies: &[Tally], frequencies: &[f64]) -> Result<Self> {
        let variance: f64 = frequencies.iter().map(|p| 2.0 * p * (1.0 - p)).sum();
        if variance <= 0.0 {
            let detail = "no SNP varies, so the genotypes say nothing about relationships";
            return Err(Problem::data(detail).at("genotypes"));
        }

        let fill = tallies
            .iter()
            .map(|tally| tally.copies / tally.called)
            .collect();
        Ok(Self {
            calls,
            centre: frequencies.iter().map(|p| 2.0 * p).collect(),
            fill,
            scale: variance.sqrt().recip(),
            constant: 0.0,
        })
    }

    /// G becomes a·11' + b·G.
    pub fn tune(&mut self, a: f64, b: f64) {
        self.constant = a;
        self.scale *= b.sqrt();
    }

    /// Some of the animals, with a copy of their calls in memory.
    pub fn select(&self, animals: &[u32]) -> Self {
        self.with_calls(self.calls.select_rows(animals).gathered())
    }

    /// The same covariates for other animals.
    pub fn with_calls(&self, calls: Packed) -> Self {
        Self {
            calls,
            centre: self.centre.clone(),
            fill: self.fill.clone(),
            ..*self
        }
    }

    /// All that a rank needs to make covariates of its own calls.
    pub fn without_calls(&self) -> Self {
        self.with_calls(Packed::default())
    }

    pub fn animals(&self) -> usize {
        self.calls.rows()
    }

    #[inline]
    pub fn snps(&self) -> usize {
        self.calls.cols()
    }

    /// What one more copy of an allele adds to its covariate.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    pub fn constant(&self) -> f64 {
        self.constant
    }

    pub fn frequency(&self, snp: usize) -> f64 {
        self.centre[snp] / 2.0
    }

    /// The observed frequencies, in the form that matching another file needs.
    pub fn tallies(&self) -> Vec<Tally> {
        let called = self.animals() as f64;
        self.fill
            .iter()
            .map(|mean| Tally {
                called,
                copies: mean * called,
            })
            .collect()
    }

    /// The row of Z for any animal's calls.
    pub fn covariates(&self, calls: &[u8]) -> Vec<f64> {
        let values = calls
            .iter()
            .enumerate()
            .map(|(snp, &call)| self.covariate(snp, call));
        values.chain([self.constant.abs().sqrt()]).collect()
    }

    /// The row of Z for one of these animals.
    pub fn row(&self, animal: usize) -> Vec<f64> {
        self.covariates(&self.calls.row(animal))
    }

    pub fn bytes(&self) -> u64 {
        self.calls.bytes()
    }

    #[inline]
    fn covariate(&self, snp: usize, call: u8) -> f64 {
        self.scale
            * (if call == MISSING {
                self.fill[snp]
            } else {
                call.into()
            } - self.centre[snp])
    }

    pub fn rows(&self, animals: std::ops::Range<usize>) -> Matrix {
        let mut data = Vec::with_capacity(animals.len() * (self.snps() + 1));
        for animal in animals {
            data.extend(self.row(animal));
        }
        Matrix::new(data.len() / (self.snps() + 1), self.snps() + 1, data)
    }

    pub fn columns(&self, markers: std::ops::Range<usize>) -> Matrix {
        let snps = markers.start..markers.end.min(self.snps());
        let calls = self
            .calls
            .select_columns(snps.clone().map(|snp| snp as u32));
        let mut columns = Matrix::zeros(self.animals(), markers.len());
        for animal in 0..self.animals() {
            let row = columns.row_mut(animal);
            row.fill(self.constant.abs().sqrt());
            for ((entry, snp), call) in row.iter_mut().zip(snps.clone()).zip(calls.row(animal)) {
                *entry = self.covariate(snp, call);
            }
        }
        columns
    }

    /// Z·V.
    pub fn times(&self, v: &Matrix) -> Result<Matrix> {
        self.product(Precision::Full, v)
    }

    pub fn product(&self, precision: Precision, v: &Matrix) -> Result<Matrix> {
        let constant = self.constant.abs().sqrt();
        let mut shift: Vec<f64> = v
            .row(self.snps())
            .iter()
            .map(|last| last * constant)
            .collect();
        for (snp, centre) in self.centre.iter().enumerate() {
            add_scaled(&mut shift, -self.scale * centre, v.row(snp));
        }

        let on_snps = v.row_range(0..self.snps()).scaled(self.scale);
        let mut out = self
            .calls
            .filled_product::<false>(precision, &self.fill, &on_snps)?;
        for animal in 0..out.rows() {
            add_scaled(out.row_mut(animal), 1.0, &shift);
        }
        Ok(out)
    }

    /// Z'·V.
    pub fn transposed_times(&self, v: &Matrix) -> Result<Matrix> {
        self.transposed_product(Precision::Full, v)
    }

    fn transposed_product(&self, precision: Precision, v: &Matrix) -> Result<Matrix> {
        let sums = v.column_sums();
        let mut out = self
            .calls
            .filled_product::<true>(precision, &self.fill, v)?
            .with_rows(self.snps() + 1);
        for (snp, centre) in self.centre.iter().enumerate() {
            add_scaled(out.row_mut(snp), -centre, &sums);
        }
        out = out.scaled(self.scale);
        add_scaled(out.row_mut(self.snps()), self.constant.abs().sqrt(), &sums);
        Ok(out)
    }

    /// The effects whose product with Z is G·V: Z'·V, with the sign of a on the last.
    pub fn effects(&self, v: &Matrix) -> Result<Matrix> {
        Ok(self.signed(self.transposed_times(v)?))
    }

    /// G·V.
    pub fn relationships_times(&self, precision: Precision, v: &Matrix) -> Result<Matrix> {
        self.product(
            precision,
            &self.signed(self.transposed_product(precision, v)?),
        )
    }

    /// Gives the constant marker's row the sign of a.
    pub fn signed(&self, mut effects: Matrix) -> Matrix {
        for last in effects.row_mut(self.snps()).iter_mut() {
            *last *= self.constant.signum();
        }
        effects
    }

    /// A squared covariate is linear in the call, in whether it is 2, and in whether it is missing.
    /// These are the four coefficients, the constant last.
    fn square_terms(&self, snp: usize) -> [f64; 4] {
        let centre = self.centre[snp];
        let fill = self.fill[snp];
        [
            1.0 - 2.0 * centre,
            2.0,
            fill * (fill - 2.0 * centre),
            centre * centre,
        ]
        .map(|term| term * self.scale * self.scale)
    }

    /// The diagonal of G.
    pub fn diagonal(&self) -> Result<Vec<f64>> {
        let zeros = vec![0.0; self.snps()];
        let terms = |at| Matrix::from_fn(self.snps(), 1, |snp, _| self.square_terms(snp)[at]);
        let mut diagonal =
            Matrix::ones(self.animals()).scaled(terms(3).column_sums()[0] + self.constant);
        for (at, coding) in [Coding::Filled(&zeros), Coding::Twos, Coding::Missing]
            .into_iter()
            .enumerate()
        {
            diagonal = diagonal.plus(1.0, &self.calls.times(coding, &terms(at))?);
        }
        Ok(diagonal.into_data())
    }

    /// (Z∘Z)'·V.
    pub fn weighted_squares(&self, v: &Matrix) -> Result<Matrix> {
        let zeros = vec![0.0; self.snps()];
        let sums = v.column_sums();
        let mut out = Matrix::from_fn(self.snps(), v.cols(), |snp, j| {
            self.square_terms(snp)[3] * sums[j]
        });
        for (at, coding) in [Coding::Filled(&zeros), Coding::Twos, Coding::Missing]
            .into_iter()
            .enumerate()
        {
            let counts = self.calls.transposed_times(coding, v)?;
            out = out.plus(1.0, &counts.scale_rows(|snp| self.square_terms(snp)[at]));
        }
        out = out.with_rows(self.snps() + 1);
        add_scaled(out.row_mut(self.snps()), self.constant.abs(), &sums);
        Ok(out)
    }

    /// G.
    pub fn relationships(&self) -> Result<Matrix> {
        self.centred(self, self.calls.gram(&self.fill)?)
    }

    /// The block of G between these animals and others that were selected from the same markers.
    pub fn relationships_with(&self, other: &Self) -> Result<Matrix> {
        self.centred(other, self.calls.cross(&other.calls, &self.fill)?)
    }

    fn centred(&self, other: &Self, mut products: Matrix) -> Result<Matrix> {
        let centre = Matrix::from_slice(&self.centre, 1);
        let left = self
            .calls
            .times(Coding::Filled(&self.fill), &centre)?
            .into_data();
        let right = other
            .calls
            .times(Coding::Filled(&self.fill), &centre)?
            .into_data();

        let both = dot(&self.centre, &self.centre);
        let scale = self.scale * self.scale;
        for (i, left) in left.iter().enumerate() {
            let entries = products.row_mut(i).iter_mut().zip(&right);
            for (entry, right) in entries {
                *entry = scale * (*entry - left - right + both) + self.constant;
            }
        }
        Ok(products)
    }

    /// Z'DZ for a diagonal D that is not negative.
    pub fn weighted_cross_product(&self, weights: &[f64], progress: &Progress) -> Result<Matrix> {
        let mut sum = Matrix::zeros(self.snps() + 1, self.snps() + 1);
        for animals in ranges(self.animals(), 1024) {
            progress.advance(animals.start, self.animals())?;
            add_cross_product(
                &mut sum,
                &self
                    .rows(animals.clone())
                    .scale_rows(|i| weights[animals.start + i].sqrt()),
            );
        }
        sum.mirror(|_, upper| upper);
        Ok(sum)
    }
}
