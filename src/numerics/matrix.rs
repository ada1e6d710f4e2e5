//! A dense matrix stored row by row, so that all the traits of one animal lie together.

use std::ops::{Index, IndexMut, Range};

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::ranks::bulk;
use super::vector::{AHEAD, add_scaled, add_short_row, blend, prefetch_row};
use super::{ranges, threads_for, with_width};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Matrix {
    rows: usize,
    cols: usize,
    #[serde(with = "bulk")]
    data: Vec<f64>,
}

impl Matrix {
    pub fn new(rows: usize, cols: usize, data: Vec<f64>) -> Self {
        assert_eq!(data.len(), rows * cols);
        Self { rows, cols, data }
    }

    pub fn zeros(rows: usize, cols: usize) -> Self {
        Self::new(rows, cols, vec![0.0; rows * cols])
    }

    pub fn identity(size: usize) -> Self {
        Self::unit_columns(size, 0..size)
    }

    /// The columns of the identity that have their ones in the given rows.
    pub fn unit_columns(rows: usize, ones: impl ExactSizeIterator<Item = usize>) -> Self {
        let mut matrix = Self::zeros(rows, ones.len());
        for (col, row) in ones.enumerate() {
            matrix[(row, col)] = 1.0;
        }
        matrix
    }

    pub fn from_fn(rows: usize, cols: usize, mut entry: impl FnMut(usize, usize) -> f64) -> Self {
        let mut data = Vec::with_capacity(rows * cols);
        for i in 0..rows {
            data.extend((0..cols).map(|j| entry(i, j)));
        }
        Self::new(rows, cols, data)
    }

    pub fn from_rows(rows: &[Vec<f64>]) -> Self {
        Self::new(rows.len(), rows.first().map_or(0, Vec::len), rows.concat())
    }

    pub fn from_slice(data: &[f64], cols: usize) -> Self {
        Self::new(data.len() / cols, cols, data.to_vec())
    }

    pub fn from_column(data: Vec<f64>) -> Self {
        Self::new(data.len(), 1, data)
    }

    pub fn ones(rows: usize) -> Self {
        Self::from_column(vec![1.0; rows])
    }

    pub fn to_rows(&self) -> Vec<Vec<f64>> {
        (0..self.rows).map(|i| self.row(i).to_vec()).collect()
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn cols(&self) -> usize {
        self.cols
    }

    #[inline]
    pub fn data(&self) -> &[f64] {
        &self.data
    }

    #[inline]
    pub fn data_mut(&mut self) -> &mut [f64] {
        &mut self.data
    }

    pub fn into_data(self) -> Vec<f64> {
        self.data
    }

    #[inline]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.data[i * self.cols..(i + 1) * self.cols]
    }

    #[inline]
    pub fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.data[i * self.cols..(i + 1) * self.cols]
    }

    pub fn column(&self, j: usize) -> Vec<f64> {
        self.data
            .iter()
            .skip(j)
            .step_by(self.cols)
            .copied()
            .collect()
    }

    pub fn diagonal(&self) -> Vec<f64> {
        (0..self.rows).map(|i| self[(i, i)]).collect()
    }

    pub fn column_sums(&self) -> Vec<f64> {
        let mut sums = vec![0.0; self.cols];
        for i in 0..self.rows {
            add_scaled(&mut sums, 1.0, self.row(i));
        }
        sums
    }

    pub fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.data, self.rows, self.cols)
    }

    pub fn view_mut(&mut self) -> MatMut<'_, f64> {
        MatMut::from_row_major_slice_mut(&mut self.data, self.rows, self.cols)
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.cols, self.rows, |i, j| self[(j, i)])
    }

    pub fn times(&self, other: &Self) -> Self {
        product(self.view(), other.view())
    }

    /// self·block in place, for a small square block.
    pub fn times_block(mut self, block: &Self) -> Self {
        const FEW_COLUMNS: usize = 4;
        #[inline(always)]
        fn rows(width: usize, block: &[f64], data: &mut [f64]) {
            let mut old = vec![0.0; width];
            for row in data.chunks_exact_mut(width) {
                old[..width].copy_from_slice(row);
                row.fill(0.0);
                for (&value, of_block) in old[..width].iter().zip(block.chunks_exact(width)) {
                    add_short_row(row, value, of_block);
                }
            }
        }

        assert_eq!((block.rows, block.cols), (self.cols, self.cols));
        let width = self.cols;
        self.data.par_chunks_mut(width << 10).for_each(|part| {
            if width <= FEW_COLUMNS {
                return with_width!(width, rows(&block.data, part));
            }
            let old = Self::from_slice(part, width);
            let out = MatMut::from_row_major_slice_mut(part, old.rows, width);
            matmul(
                out,
                Accum::Replace,
                old.view(),
                block.view(),
                1.0,
                faer::Par::Seq,
            );
        });
        self
    }

    pub fn transposed_times(&self, other: &Self) -> Self {
        product(self.view().transpose(), other.view())
    }

    pub fn times_transposed(&self, other: &Self) -> Self {
        product(self.view(), other.view().transpose())
    }

    pub fn scaled(mut self, factor: f64) -> Self {
        for value in self.data.iter_mut() {
            *value *= factor;
        }
        self
    }

    pub fn scale_rows(mut self, factor: impl Fn(usize) -> f64) -> Self {
        for i in 0..self.rows {
            let factor = factor(i);
            for value in self.row_mut(i).iter_mut() {
                *value *= factor;
            }
        }
        self
    }

    /// self + factor·other.
    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        assert_eq!((self.rows, self.cols), (other.rows, other.cols));
        blend(&mut self.data, 1.0, factor, &other.data);
        self
    }

    pub fn plus_diagonal(mut self, entry: impl Fn(usize) -> f64) -> Self {
        for i in 0..self.rows {
            self[(i, i)] += entry(i);
        }
        self
    }

    pub fn row_range(&self, rows: Range<usize>) -> Self {
        Self::new(
            rows.len(),
            self.cols,
            self.data[rows.start * self.cols..rows.end * self.cols].to_vec(),
        )
    }

    pub fn col_range(&self, cols: Range<usize>) -> Self {
        #[inline(always)]
        fn copy(width: usize, whole: &[f64], step: usize, part: &mut [f64]) {
            for (out, row) in part.chunks_exact_mut(width).zip(whole.chunks(step)) {
                out.copy_from_slice(&row[..width]);
            }
        }

        let mut part = Self::zeros(self.rows, cols.len());
        if !part.data.is_empty() {
            with_width!(
                cols.len(),
                copy(&self.data[cols.start..], self.cols, &mut part.data)
            );
        }
        part
    }

    /// Matrices of one shape, joined from left to right.
    pub fn side_by_side(mut parts: Vec<Self>) -> Self {
        #[inline(always)]
        fn copy(width: usize, part: &[f64], step: usize, whole: &mut [f64]) {
            for (row, out) in part.chunks_exact(width).zip(whole.chunks_mut(step)) {
                out[..width].copy_from_slice(row);
            }
        }

        if parts.len() == 1 {
            return parts.remove(0);
        }
        let width = parts[0].cols;
        let mut whole = Self::zeros(parts[0].rows, width * parts.len());
        for (at, part) in parts.iter().enumerate() {
            with_width!(
                width,
                copy(&part.data, whole.cols, &mut whole.data[at * width..])
            );
        }
        whole
    }

    /// The reverse of [`Self::side_by_side`].
    pub fn split_columns(self, width: usize) -> Vec<Self> {
        if width == self.cols {
            return vec![self];
        }
        ranges(self.cols, width)
            .map(|cols| self.col_range(cols))
            .collect()
    }

    /// Cuts rows off the end, or adds rows of zeros.
    pub fn with_rows(mut self, rows: usize) -> Self {
        self.data.resize(rows * self.cols, 0.0);
        Self { rows, ..self }
    }

    pub fn gather(&self, rows: &[u32]) -> Self {
        #[inline(always)]
        fn copy(width: usize, rows: &[u32], from: &[f64], to: &mut [f64]) {
            for (at, (to, &row)) in to.chunks_exact_mut(width.max(1)).zip(rows).enumerate() {
                prefetch_row(from, width, *rows.get(at + AHEAD).unwrap_or(&row));
                to.copy_from_slice(&from[row as usize * width..][..width]);
            }
        }
        let mut part = Self::zeros(rows.len(), self.cols);
        with_width!(self.cols, copy(rows, &self.data, &mut part.data));
        part
    }

    /// Adds row i of `other` to row `rows[i]`.
    pub fn add_at(&mut self, rows: &[u32], other: &Self) {
        #[inline(always)]
        fn add(width: usize, rows: &[u32], from: &[f64], to: &mut [f64]) {
            for (at, (from, &row)) in from.chunks_exact(width.max(1)).zip(rows).enumerate() {
                prefetch_row(to, width, *rows.get(at + AHEAD).unwrap_or(&row));
                add_short_row(&mut to[row as usize * width..][..width], 1.0, from);
            }
        }
        assert_eq!((rows.len(), self.cols), (other.rows, other.cols));
        with_width!(self.cols, add(rows, &other.data, &mut self.data));
    }

    /// The reverse of [`Self::gather`]: `length` rows, zero except at `rows`.
    pub fn scatter(&self, rows: &[u32], length: usize) -> Self {
        let mut whole = Self::zeros(length, self.cols);
        whole.add_at(rows, self);
        whole
    }

    pub fn submatrix(&self, rows: &[usize], cols: &[usize]) -> Self {
        Self::from_fn(rows.len(), cols.len(), |i, j| self[(rows[i], cols[j])])
    }

    /// Adds factor·`block` with its first entry at `(row, col)`.
    pub fn add_block(&mut self, (row, col): (usize, usize), factor: f64, block: &Self) {
        for i in 0..block.rows {
            add_scaled(&mut self.row_mut(row + i)[col..], factor, block.row(i));
        }
    }

    /// Replaces each pair of mirrored entries by `merge(lower, upper)`, tile by tile for the cache.
    pub fn mirror(&mut self, merge: impl Fn(f64, f64) -> f64) {
        for rows in ranges(self.rows, 32) {
            for cols in ranges(rows.end, 32) {
                for i in rows.clone() {
                    for j in cols.start..cols.end.min(i + 1) {
                        let value = merge(self[(i, j)], self[(j, i)]);
                        self[(i, j)] = value;
                        self[(j, i)] = value;
                    }
                }
            }
        }
    }

    #[cfg(test)]
    pub fn random(rows: usize, cols: usize, random: &mut super::Random) -> Self {
        Self::from_fn(rows, cols, |_, _| super::normal(random))
    }

    /// Fails unless every entry is within `tolerance` times the largest expected entry.
    #[cfg(test)]
    #[track_caller]
    pub fn assert_close(&self, expected: &Self, tolerance: f64) {
        assert_eq!((self.rows, self.cols), (expected.rows, expected.cols));
        let scale = expected
            .data
            .iter()
            .fold(1e-300, |largest: f64, value| largest.max(value.abs()));
        for (at, (got, want)) in self.data.iter().zip(&expected.data).enumerate() {
            assert!(
                (got - want).abs() <= tolerance * scale,
                "entry {at} is {got}, not {want}"
            );
        }
    }
}

fn product(left: MatRef<f64>, right: MatRef<f64>) -> Matrix {
    let mut out = Matrix::zeros(left.nrows(), right.ncols());
    let threads = threads_for(out.data.len() * left.ncols());
    matmul(out.view_mut(), Accum::Replace, left, right, 1.0, threads);
    out
}

impl AsRef<[f64]> for Matrix {
    fn as_ref(&self) -> &[f64] {
        &self.data
    }
}

impl AsMut<[f64]> for Matrix {
    fn as_mut(&mut self) -> &mut [f64] {
        &mut self.data
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline]
    fn index(&self, (i, j): (usize, usize)) -> &f64 {
        assert!(j < self.cols);
        &self.data[i * self.cols + j]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut f64 {
        assert!(j < self.cols);
        &mut self.data[i * self.cols + j]
    }
}
