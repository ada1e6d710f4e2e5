//! Z, the marker covariates, applied straight from the packed calls.
//!
//! Z = [√b·(calls − 2p)/√(2Σp(1−p)), √|a|·1]. The last column is the constant marker that tuning adds, so that
//! G = ZZ' is a·11' + b·G_untuned; where a is negative, that column's square is subtracted. A missing call takes
//! its SNP's observed mean.

use super::Tally;
use crate::numerics::dense::add_cross_product;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Coding, Kernel, MISSING, Packed};
use crate::numerics::ranges;
use crate::numerics::vector::{add_scaled, dot};
use crate::problem::{Problem, Result};
use crate::progress::Progress;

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
            return Err(
                Problem::data("no SNP varies, so the genotypes say nothing about relationships").at("genotypes")
            );
        }
        let fill = tallies.iter().map(|tally| tally.copies / tally.called).collect();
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
        (self.constant, self.scale) = (a, self.scale * b.sqrt());
    }

    pub fn select(&self, animals: &[u32]) -> Self {
        Self { calls: self.calls.select_rows(animals), centre: self.centre.clone(), fill: self.fill.clone(), ..*self }
    }

    pub fn animals(&self) -> usize {
        self.calls.rows()
    }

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
        self.fill.iter().map(|mean| Tally { called, copies: mean * called }).collect()
    }

    /// The row of Z for any animal's calls.
    pub fn covariates(&self, calls: &[u8]) -> Vec<f64> {
        let values = calls.iter().enumerate().map(|(snp, &call)| self.covariate(snp, call));
        values.chain([self.constant.abs().sqrt()]).collect()
    }

    fn covariate(&self, snp: usize, call: u8) -> f64 {
        self.scale * (if call == MISSING { self.fill[snp] } else { call.into() } - self.centre[snp])
    }

    pub fn rows(&self, animals: std::ops::Range<usize>) -> Matrix {
        let mut data = Vec::with_capacity(animals.len() * (self.snps() + 1));
        animals.for_each(|animal| data.extend(self.covariates(&self.calls.row(animal))));
        Matrix::new(data.len() / (self.snps() + 1), self.snps() + 1, data)
    }

    pub fn columns(&self, markers: std::ops::Range<usize>) -> Matrix {
        Matrix::from_fn(self.animals(), markers.len(), |animal, j| match markers.start + j {
            snp if snp == self.snps() => self.constant.abs().sqrt(),
            snp => self.covariate(snp, self.calls.get(animal, snp)),
        })
    }

    /// Z·V.
    pub fn times(&self, v: &Matrix) -> Matrix {
        let mut shift: Vec<f64> = v.row(self.snps()).iter().map(|last| last * self.constant.abs().sqrt()).collect();
        self.centre
            .iter()
            .enumerate()
            .for_each(|(snp, centre)| add_scaled(&mut shift, -self.scale * centre, v.row(snp)));
        let mut out = self.calls.times(Coding::Filled(&self.fill), &v.row_range(0..self.snps()).scaled(self.scale));
        (0..out.rows()).for_each(|animal| add_scaled(out.row_mut(animal), 1.0, &shift));
        out
    }

    /// Z'·V.
    pub fn transposed_times(&self, v: &Matrix) -> Matrix {
        let sums = v.column_sums();
        let mut out = self.calls.transposed_times(Coding::Filled(&self.fill), v).with_rows(self.snps() + 1);
        self.centre.iter().enumerate().for_each(|(snp, centre)| add_scaled(out.row_mut(snp), -centre, &sums));
        out = out.scaled(self.scale);
        add_scaled(out.row_mut(self.snps()), self.constant.abs().sqrt(), &sums);
        out
    }

    /// The effects whose product with Z is G·V: Z'·V, with the sign of a on the last.
    pub fn effects(&self, v: &Matrix) -> Matrix {
        self.signed(self.transposed_times(v))
    }

    /// Gives the constant marker's row the sign of a.
    pub fn signed(&self, mut effects: Matrix) -> Matrix {
        effects.row_mut(self.snps()).iter_mut().for_each(|last| *last *= self.constant.signum());
        effects
    }

    /// A squared covariate is linear in the call, in whether it is 2, and in whether it is missing. These are the
    /// four coefficients, the constant last.
    fn square_terms(&self, snp: usize) -> [f64; 4] {
        let (centre, fill) = (self.centre[snp], self.fill[snp]);
        [1.0 - 2.0 * centre, 2.0, fill * (fill - 2.0 * centre), centre * centre]
            .map(|term| term * self.scale * self.scale)
    }

    /// The diagonal of G.
    pub fn diagonal(&self) -> Vec<f64> {
        let (zeros, terms) =
            (vec![0.0; self.snps()], |at| Matrix::from_fn(self.snps(), 1, |snp, _| self.square_terms(snp)[at]));
        let mut diagonal = Matrix::ones(self.animals()).scaled(terms(3).column_sums()[0] + self.constant);
        for (at, coding) in [Coding::Filled(&zeros), Coding::Twos, Coding::Missing].into_iter().enumerate() {
            diagonal = diagonal.plus(1.0, &self.calls.times(coding, &terms(at)));
        }
        diagonal.into_data()
    }

    /// (Z∘Z)'·V.
    pub fn weighted_squares(&self, v: &Matrix) -> Matrix {
        let (zeros, sums) = (vec![0.0; self.snps()], v.column_sums());
        let mut out = Matrix::from_fn(self.snps(), v.cols(), |snp, j| self.square_terms(snp)[3] * sums[j]);
        for (at, coding) in [Coding::Filled(&zeros), Coding::Twos, Coding::Missing].into_iter().enumerate() {
            out = out.plus(1.0, &self.calls.transposed_times(coding, v).scale_rows(|snp| self.square_terms(snp)[at]));
        }
        out = out.with_rows(self.snps() + 1);
        add_scaled(out.row_mut(self.snps()), self.constant.abs(), &sums);
        out
    }

    /// G.
    pub fn relationships(&self) -> Matrix {
        self.centred(self, self.calls.gram(Kernel::fastest(), &self.fill))
    }

    /// The block of G between these animals and others that were selected from the same markers.
    pub fn relationships_with(&self, other: &Self) -> Matrix {
        self.centred(other, self.calls.cross(&other.calls, &self.fill))
    }

    fn centred(&self, other: &Self, mut products: Matrix) -> Matrix {
        let centre = Matrix::from_slice(&self.centre, 1);
        let [left, right] = [self, other].map(|side| side.calls.times(Coding::Filled(&self.fill), &centre).into_data());
        let (both, scale) = (dot(&self.centre, &self.centre), self.scale * self.scale);
        for (i, left) in left.iter().enumerate() {
            let entries = products.row_mut(i).iter_mut().zip(&right);
            entries.for_each(|(entry, right)| *entry = scale * (*entry - left - right + both) + self.constant);
        }
        products
    }

    /// Z'DZ for a diagonal D that is not negative.
    pub fn weighted_cross_product(&self, weights: &[f64], progress: &Progress) -> Result<Matrix> {
        let mut sum = Matrix::zeros(self.snps() + 1, self.snps() + 1);
        for animals in ranges(self.animals(), 1024) {
            progress.advance(animals.start, self.animals())?;
            add_cross_product(&mut sum, &self.rows(animals.clone()).scale_rows(|i| weights[animals.start + i].sqrt()));
        }
        sum.mirror(|_, upper| upper);
        Ok(sum)
    }
}
