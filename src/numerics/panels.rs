//! The lower triangle of a large symmetric matrix in single precision, kept as panels of columns so
//! that the upper one takes no memory, and then its Cholesky factor in the same place.

use std::ops::Range;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{
    LltRegularization, cholesky_in_place, cholesky_in_place_scratch,
};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Accum, Mat, Par};
use rayon::prelude::*;

use super::matrix::Matrix;
use super::{ranges, threads_for, vectorised};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;

/// A multiple of the columns and of the lanes that the byte kernel takes at once.
pub const WIDTH: usize = 384;

pub struct Panels {
    size: usize,
    /// Each from its own diagonal block down.
    panels: Vec<Mat<f32>>,
}

impl Panels {
    pub(super) fn new(size: usize, panels: Vec<Mat<f32>>) -> Self {
        Self { size, panels }
    }

    pub fn add_to_diagonal(&mut self, entry: impl Fn(usize) -> f32) {
        for (at, column) in self.columns_mut().into_iter().enumerate() {
            column[0] += entry(at);
        }
    }

    pub fn zeros(size: usize) -> Self {
        let panel = |cols: Range<usize>| Mat::zeros(size - cols.start, cols.len());
        Self::new(size, ranges(size, WIDTH).map(panel).collect())
    }

    /// Turns the matrix into L, a panel at a time.
    pub fn factor(mut self, progress: &Progress) -> Result<Self> {
        let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f32>(
            WIDTH,
            Par::Seq,
            Default::default(),
        ));
        for at in 0..self.panels.len() {
            progress.advance(at, self.panels.len())?;
            let Some((panel, later)) = self.panels[at..].split_first_mut() else {
                break;
            };
            let width = panel.ncols();
            let stack = MemStack::new(&mut scratch);
            let (mut top, mut below) = panel.as_mut().split_at_row_mut(width);

            cholesky_in_place(
                top.as_mut(),
                LltRegularization::default(),
                Par::Seq,
                stack,
                Default::default(),
            )
            .map_err(|_| {
                Problem::new(
                    Code::NotPositiveDefinite,
                    "a cross product is singular in single precision",
                )
            })?;

            let threads = threads_for(width * width * below.nrows());
            solve_lower_triangular_in_place(top.as_ref(), below.as_mut().transpose_mut(), threads);
            let below = below.as_ref();
            later
                .par_iter_mut()
                .enumerate()
                .with_max_len(1)
                .for_each(|(step, panel)| {
                    let rows = below.get(step * WIDTH.., ..);
                    let top = rows.get(..panel.ncols(), ..).transpose();
                    matmul(panel, Accum::Add, rows, top, -1.0, Par::Seq);
                });
        }

        Ok(self)
    }

    /// Each column from its diagonal entry down.
    pub fn columns_mut(&mut self) -> Vec<&mut [f32]> {
        let mut columns = Vec::with_capacity(self.size);
        for panel in &mut self.panels {
            for (at, column) in panel.col_iter_mut().enumerate() {
                let whole = column
                    .try_as_col_major_mut()
                    .expect("a panel is stored by columns");
                columns.push(&mut whole.as_slice_mut()[at..]);
            }
        }
        columns
    }

    /// Takes rows'·rows off the matrix.
    pub fn subtract_cross_product(&mut self, rows: &Matrix) {
        let columns = Mat::from_fn(self.size, rows.rows(), |i, j| rows[(j, i)] as f32);
        let panels = self.panels.par_iter_mut().enumerate();
        panels.with_max_len(1).for_each(|(at, panel)| {
            let below = columns.get(at * WIDTH.., ..);
            let top = below.get(..panel.ncols(), ..).transpose();
            matmul(panel, Accum::Add, below, top, -1.0, Par::Seq);
        });
    }

    /// Of a factor: b ← (LL')⁻¹·b, in double precision, so that it is the same matrix every time.
    pub fn solve(&self, b: &mut [f64]) {
        for (at, panel) in self.panels.iter().enumerate() {
            substitute_forward(panel, &mut b[at * WIDTH..]);
        }
        for (at, panel) in self.panels.iter().enumerate().rev() {
            substitute_backward(panel, &mut b[at * WIDTH..]);
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Of a factor: some rows of L⁻¹ as columns, as far as the last of them reaches.
    pub fn inverse_rows(&self, rows: Range<usize>) -> Mat<f32> {
        let mut columns = Mat::from_fn(rows.end, rows.len(), |i, j| f32::from(i == rows.start + j));
        for (at, panel) in self
            .panels
            .iter()
            .enumerate()
            .take(rows.end.div_ceil(WIDTH))
            .rev()
        {
            let height = rows.end - at * WIDTH;
            let width = height.min(WIDTH);
            let part = columns.get_mut(at * WIDTH.., ..);
            let (top, below) = panel.get(..height, ..width).split_at_row(width);
            let (mut current, later) = part.split_at_row_mut(width);
            matmul(
                current.as_mut(),
                Accum::Add,
                below.transpose(),
                later.as_ref(),
                -1.0,
                Par::Seq,
            );
            solve_upper_triangular_in_place(top.transpose(), current, Par::Seq);
        }

        columns
    }
}

/// Rows, and columns, of a panel in a thread's task.
const TASK_ROWS: usize = 1024;
const TASK_COLUMNS: usize = 96;

/// b ← b − factor·column.
fn subtract_column(b: &mut [f64], factor: f64, column: &[f32]) {
    vectorised(
        #[inline(always)]
        || {
            for (value, &entry) in b.iter_mut().zip(column) {
                *value -= factor * f64::from(entry);
            }
        },
    );
}

fn column_times(column: &[f32], b: &[f64]) -> f64 {
    const LANES: usize = 32;
    let (whole, rest) = b.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    vectorised(
        #[inline(always)]
        || {
            for (values, entries) in whole.iter().zip(column.as_chunks::<LANES>().0) {
                for lane in 0..LANES {
                    sums[lane] += values[lane] * f64::from(entries[lane]);
                }
            }
        },
    );
    let of_rest = rest.iter().zip(&column[whole.len() * LANES..]);
    sums.iter().sum::<f64>()
        + of_rest
            .map(|(value, &entry)| value * f64::from(entry))
            .sum::<f64>()
}

fn substitute_forward(panel: &Mat<f32>, b: &mut [f64]) {
    let width = panel.ncols();
    let (top, below) = b.split_at_mut(width);
    for j in 0..width {
        let column = panel.col_as_slice(j);
        top[j] /= f64::from(column[j]);
        let factor = top[j];
        subtract_column(&mut top[j + 1..], factor, &column[j + 1..]);
    }

    below
        .par_chunks_mut(TASK_ROWS)
        .enumerate()
        .for_each(|(task, rows)| {
            for (j, &factor) in top.iter().enumerate() {
                subtract_column(
                    rows,
                    factor,
                    &panel.col_as_slice(j)[width + task * TASK_ROWS..],
                );
            }
        });
}

fn substitute_backward(panel: &Mat<f32>, b: &mut [f64]) {
    let width = panel.ncols();
    let (top, below) = b.split_at_mut(width);
    let unknowns = top.par_iter_mut().enumerate().with_min_len(TASK_COLUMNS);
    unknowns.for_each(|(j, value)| *value -= column_times(&panel.col_as_slice(j)[width..], below));

    for j in (0..width).rev() {
        let column = panel.col_as_slice(j);
        top[j] = (top[j] - column_times(&column[j + 1..], &top[j + 1..])) / f64::from(column[j]);
    }
}
