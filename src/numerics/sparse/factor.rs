//! A factor, and solving with it.

use std::ops::Range;

use crate::numerics::matrix::Matrix;
use crate::numerics::vector::{add_row, add_scaled, dot};
use crate::numerics::with_width;

/// L with LL' equal to the permuted matrix. Columns with one pattern form a supernode: a dense
/// column-major panel of their own rows followed by the rows `below`.
pub struct Factor {
    /// The original index at each position of the elimination.
    pub order: Vec<u32>,
    pub first_column: Vec<u32>,
    pub below_start: Vec<usize>,
    pub below: Vec<u32>,
    pub value_start: Vec<usize>,
    pub values: Vec<f64>,
}

pub struct Supernode<'a> {
    pub columns: Range<usize>,
    pub below: &'a [u32],
    pub values: Range<usize>,
}

impl Supernode<'_> {
    #[inline]
    pub fn height(&self) -> usize {
        self.columns.len() + self.below.len()
    }
}

impl Factor {
    pub fn entries(&self) -> usize {
        self.values.len()
    }

    pub fn supernode_count(&self) -> usize {
        self.first_column.len() - 1
    }

    #[inline(always)]
    pub fn supernode(&self, s: usize) -> Supernode<'_> {
        Supernode {
            columns: self.first_column[s] as usize..self.first_column[s + 1] as usize,
            below: &self.below[self.below_start[s]..self.below_start[s + 1]],
            values: self.value_start[s]..self.value_start[s + 1],
        }
    }

    /// The stored diagonal, in the matrix's own order.
    pub fn diagonal(&self) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.order.len()];
        for node in (0..self.supernode_count()).map(|s| self.supernode(s)) {
            for (j, column) in node.columns.clone().enumerate() {
                diagonal[self.order[column] as usize] =
                    self.values[node.values.start + j * node.height() + j];
            }
        }
        diagonal
    }

    pub fn log_determinant(&self) -> f64 {
        2.0 * self.diagonal().iter().map(|pivot| pivot.ln()).sum::<f64>()
    }

    pub fn solve(&self, b: &Matrix) -> Matrix {
        let mut x = b.gather(&self.order);
        with_width!(b.cols(), substitute(self, x.data_mut()));
        x.scatter(&self.order, b.rows())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// With L.
    Forward,
    /// With L'.
    Backward,
}

#[inline(always)]
fn substitute(width: usize, factor: &Factor, x: &mut [f64]) {
    let mut local = Vec::new();
    let forward = (0..factor.supernode_count()).map(|s| (s, Pass::Forward));
    let backward = (0..factor.supernode_count())
        .rev()
        .map(|s| (s, Pass::Backward));
    for (s, pass) in forward.chain(backward) {
        let node = factor.supernode(s);
        let panel = &factor.values[node.values.clone()];
        if node.columns.len() == 1 {
            substitute_column(width, &node, panel, pass, x);
            continue;
        }

        // The rows of one supernode are copied together, so that the inner loops run over
        // contiguous memory.
        let rows = || {
            node.columns
                .clone()
                .chain(node.below.iter().map(|&row| row as usize))
        };
        local.clear();
        for row in rows() {
            local.extend_from_slice(&x[row * width..row * width + width]);
        }
        substitute_panel(width, &node, panel, pass, &mut local);
        for (row, new) in rows().zip(local.chunks_exact(width)) {
            x[row * width..][..width].copy_from_slice(new);
        }
    }
}

#[inline(always)]
fn divide(values: &mut [f64], pivot: f64) {
    for value in values {
        *value /= pivot;
    }
}

#[inline(always)]
fn substitute_column(width: usize, node: &Supernode, column: &[f64], pass: Pass, x: &mut [f64]) {
    let pivot = node.columns.start;
    let entries = node.below.iter().zip(&column[1..]);
    if pass == Pass::Forward {
        divide(&mut x[pivot * width..][..width], column[0]);
        for (&row, value) in entries {
            add_row(x, width, row as usize, -value, pivot);
        }
    } else {
        for (&row, value) in entries {
            add_row(x, width, pivot, -value, row as usize);
        }
        divide(&mut x[pivot * width..][..width], column[0]);
    }
}

/// `x` holds the supernode's rows only.
#[inline(always)]
fn substitute_panel(width: usize, node: &Supernode, panel: &[f64], pass: Pass, x: &mut [f64]) {
    let count = node.columns.len();
    for step in 0..count {
        let j = if pass == Pass::Forward {
            step
        } else {
            count - 1 - step
        };
        let column = &panel[j * node.height() + j..(j + 1) * node.height()];
        let (unknown, rest) = x[j * width..].split_at_mut(width);

        if pass == Pass::Forward {
            divide(unknown, column[0]);
            for (row, value) in rest.chunks_exact_mut(width).zip(&column[1..]) {
                add_scaled(row, -value, unknown);
            }
        } else if width == 1 {
            unknown[0] = (unknown[0] - dot(&column[1..], rest)) / column[0];
        } else {
            for (row, value) in rest.chunks_exact(width).zip(&column[1..]) {
                add_scaled(unknown, -value, row);
            }
            divide(unknown, column[0]);
        }
    }
}
