//! A matrix's products, shard by shard and rank by rank.
//!
//! Each shard's part of M'·V is rounded to a multiple of one power of two, so small that the parts
//! then add up without any rounding (Demmel and Nguyen, 2013). The result is therefore the same
//! to the bit in any order, on any number of threads and ranks.

use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::block::SIDE;
use super::errand::Errand;
use super::grid::{Coding, Grid, check_length};
use super::kernel::Kernel;
use super::matrix::{Packed, once};
use super::recoding::{OwnedCoding, Recoded, Term};
use crate::numerics::Precision;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_scaled;
use crate::problem::Result;
use crate::progress::Progress;

/// A shard of which a solve uses less than this share is copied for it, which costs some thirty
/// products.
const DENSE_ENOUGH: f64 = 0.75;

#[derive(Serialize, Deserialize)]
pub(super) struct Product {
    coding: OwnedCoding,
    /// Only for one of a solve's many products.
    solving: Option<Precision>,
    /// Only for M'·V. Adding a column's number and taking it off again does its rounding.
    rounders: Option<Vec<f64>>,
}

impl Errand for Product {
    const NAME: &str = "product";
    type Input = Matrix;
    type Answer = Matrix;

    fn run(&self, calls: &Packed, v: Matrix, _: &Progress) -> Result<Vec<Matrix>> {
        Ok(vec![self.here(calls, &v)?])
    }
}

impl Product {
    fn here(&self, mut calls: &Packed, v: &Matrix) -> Result<Matrix> {
        if self.solving.is_some() {
            calls = calls.dense()?;
        }
        // Columns are numbered as the pieces first use them, and their shards are equally wide.
        let mut recoded = Vec::new();
        for piece in calls.pieces() {
            if piece.columns == recoded.len() {
                let sources = calls.columns()[piece.columns].sources();
                recoded.push(Recoded::new(
                    self.coding.borrowed(),
                    sources,
                    piece.shard.cols,
                ));
            }
        }

        match &self.rounders {
            None => self.times(calls, &recoded, v),
            Some(rounders) => self.transposed_times(calls, &recoded, rounders, v),
        }
    }

    fn of_grid<const TRANSPOSED: bool>(
        &self,
        grid: &Grid,
        term: &Term,
        v: &Matrix,
    ) -> Result<Matrix> {
        match (self.solving, term.coding.borrowed()) {
            (Some(Precision::Rough), Coding::Filled(fill)) => {
                grid.rough_product::<TRANSPOSED>(Kernel::fastest(), fill, v)
            }
            (_, coding) => grid.product::<TRANSPOSED>(Kernel::fastest(), coding, v),
        }
    }

    fn times(&self, calls: &Packed, recoded: &[Recoded], v: &Matrix) -> Result<Matrix> {
        let sides = Vec::from_iter(recoded.iter().map(|recoded| recoded.right_side(v)));
        let out = Mutex::new(Matrix::zeros(calls.rows(), v.cols()));

        let pieces = calls.pieces().iter().zip(calls.piece_rows()).enumerate();
        pieces.par_bridge().try_for_each(|(at, (piece, rows))| {
            let grid = calls.blocks_of(at).grid();
            let side = &sides[piece.columns];
            let mut sum = Matrix::from_fn(rows.in_shard.len(), v.cols(), |_, j| side.constant[j]);
            for (term, v) in recoded[piece.columns].terms.iter().zip(&side.by_term) {
                let of_shard = self.of_grid::<false>(&grid, term, v)?;
                sum = sum.plus(1.0, &of_shard.gather(&rows.in_shard));
            }

            let mut out = out.lock().unwrap_or_else(PoisonError::into_inner);
            out.add_at(&rows.in_matrix, &sum);
            Result::<()>::Ok(())
        })?;
        Ok(out.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    fn transposed_times(
        &self,
        calls: &Packed,
        recoded: &[Recoded],
        rounders: &[f64],
        v: &Matrix,
    ) -> Result<Matrix> {
        let out = Mutex::new(Matrix::zeros(calls.cols(), v.cols()));

        // Backwards: where memory is short, the shards that M·V read last are still there.
        let pieces = calls.pieces().iter().zip(calls.piece_rows()).enumerate();
        pieces
            .rev()
            .par_bridge()
            .try_for_each(|(at, (piece, rows))| {
                let grid = calls.blocks_of(at).grid();
                let recoded = &recoded[piece.columns];
                let v = v.gather(&rows.in_matrix).scatter(&rows.in_shard, grid.rows);
                let sums = v.column_sums();

                let mut part = Matrix::from_fn(calls.cols(), v.cols(), |col, j| {
                    recoded.constants[col] * sums[j]
                });
                for term in &recoded.terms {
                    let of_shard = self.of_grid::<true>(&grid, term, &v)?;
                    for (col, position, weight) in recoded.links(term) {
                        for (to, from) in part.row_mut(col).iter_mut().zip(of_shard.row(position)) {
                            *to += weight * from;
                        }
                    }
                }

                let mut out = out.lock().unwrap_or_else(PoisonError::into_inner);
                let parts = part.data().iter().zip(rounders.iter().cycle());
                for (total, (part, rounder)) in out.data_mut().iter_mut().zip(parts) {
                    *total += (part + rounder) - rounder;
                }
                Result::<()>::Ok(())
            })?;
        Ok(out.into_inner().unwrap_or_else(PoisonError::into_inner))
    }
}

/// For each column of V, three times a power of two that no sum of parts of M'·V reaches.
fn rounders(coding: Coding, v: &Matrix) -> Vec<f64> {
    const EXPONENT: u64 = 0x7ff << 52;
    // A rough product may be a little too large.
    const MARGIN: f64 = 1.01;

    let fill = match coding {
        Coding::Filled(fill) => fill,
        _ => &[],
    };
    let largest = fill.iter().map(|value| value.abs()).fold(2.0, f64::max);
    let mut sums = vec![0.0; v.cols()];
    for row in 0..v.rows() {
        for (sum, value) in sums.iter_mut().zip(v.row(row)) {
            *sum += value.abs();
        }
    }

    let power_above = |bound: f64| 2.0 * f64::from_bits(bound.to_bits() & EXPONENT);
    Vec::from_iter(
        sums.iter()
            .map(|sum| 3.0 * power_above(MARGIN * largest * sum)),
    )
}

impl Packed {
    pub fn times(&self, coding: Coding, v: &Matrix) -> Result<Matrix> {
        self.product::<false>(None, coding, v)
    }

    pub fn transposed_times(&self, coding: Coding, v: &Matrix) -> Result<Matrix> {
        self.product::<true>(None, coding, v)
    }

    /// One of a solve's many products, with each column's missing codes at its `fill`.
    pub fn filled_product<const TRANSPOSED: bool>(
        &self,
        precision: Precision,
        fill: &[f64],
        v: &Matrix,
    ) -> Result<Matrix> {
        self.product::<TRANSPOSED>(Some(precision), Coding::Filled(fill), v)
    }

    fn product<const TRANSPOSED: bool>(
        &self,
        solving: Option<Precision>,
        coding: Coding,
        v: &Matrix,
    ) -> Result<Matrix> {
        check_length(v.rows(), if TRANSPOSED { self.rows() } else { self.cols() })?;
        let product = Product {
            coding: coding.into(),
            solving,
            rounders: TRANSPOSED.then(|| match self.pieces() {
                [_] => vec![0.0; v.cols()],
                _ => rounders(coding, v),
            }),
        };
        if !self.is_spread() {
            return product.here(self, v);
        }

        let progress = &Progress::default();
        let mut out = Matrix::zeros(if TRANSPOSED { self.cols() } else { self.rows() }, v.cols());
        if TRANSPOSED {
            let add = |_: &[u32], part: Matrix| add_scaled(out.data_mut(), 1.0, part.data());
            self.spread(&product, |rows| v.gather(rows), add, progress)?;
        } else {
            let place = |rows: &[u32], part: Matrix| out.add_at(rows, &part);
            self.spread(&product, |_| v.clone(), place, progress)?;
        }
        Ok(out)
    }

    /// The same matrix, with copies of the parts that it has of shards that it mostly leaves out.
    fn dense(&self) -> Result<&Self> {
        let area = |rows: usize, cols: usize| (rows.div_ceil(SIDE) * cols.div_ceil(SIDE)) as f64;
        let is_sparse = |at: usize| {
            let shard = &self.pieces()[at].shard;
            let used = area(self.piece_rows()[at].in_shard.len(), self.cols());
            used < DENSE_ENOUGH * area(shard.rows, shard.cols)
        };

        let make = || {
            if !(0..self.pieces().len()).any(is_sparse) {
                return Ok(None);
            }
            let shelf = self.shelf();
            let mut parts = Vec::new();
            let mut order = vec![0; self.rows()];
            let mut stacked_rows = 0..;
            for (at, rows) in self.piece_rows().iter().enumerate() {
                let part = self.select_rows(&rows.in_matrix);
                parts.push(if is_sparse(at) {
                    part.copied(&shelf)?
                } else {
                    part
                });
                for (&row, stacked) in rows.in_matrix.iter().zip(&mut stacked_rows) {
                    order[row as usize] = stacked;
                }
            }
            Ok(Some(Self::stacked(self.cols(), parts).select_rows(&order)))
        };
        Ok(once(&self.derived.dense, make)?.as_ref().unwrap_or(self))
    }

    /// M·M', with each column's missing codes at its `fill`.
    pub fn gram(&self, fill: &[f64]) -> Result<Matrix> {
        self.with_grid(|grid| grid.gram(Kernel::fastest(), fill))
    }

    /// M·N', with each column's missing codes at its `fill`.
    pub fn cross(&self, other: &Self, fill: &[f64]) -> Result<Matrix> {
        self.with_grid(|grid| other.with_grid(|other| grid.cross(other, fill)))
    }

    pub fn with_grid<T>(&self, work: impl FnOnce(&Grid) -> T) -> T {
        let gathered = self.gathered();
        work(&gathered.grid().expect("a gathered matrix has a grid"))
    }
}
