//! M·V and M'·V for a grid of blocks: four columns at a time by tables, and the one or two left over in
//! integers. Threads share out the outputs: nothing is reduced, and the result does not depend on
//! their number.

use super::kernel::Kernel;
use super::tables::COLUMNS;
use super::{Block, SIDE};
use crate::numerics::matrix::Matrix;
use crate::numerics::ranges;
use crate::problem::{Problem, Result};

/// The numbers that stand for the codes in a product.
#[derive(Clone, Copy)]
pub enum Coding<'a> {
    /// 0, 1 and 2 as they are, and this value for each column's missing ones.
    Filled(&'a [f64]),
    /// 1 for the code 2, else 0.
    Twos,
    /// 1 for a missing code, else 0.
    Missing,
}

impl Coding<'_> {
    /// The numbers for 0, 1 and 2.
    #[inline]
    pub(super) fn called(self) -> [f64; 3] {
        match self {
            Self::Filled(_) => [0.0, 1.0, 2.0],
            Self::Twos => [0.0, 0.0, 1.0],
            Self::Missing => [0.0; 3],
        }
    }

    /// The number for a missing code in a column, which may lie beyond the matrix.
    #[inline]
    pub(super) fn missing(self, col: usize) -> f64 {
        match self {
            Self::Filled(fill) => fill.get(col).copied().unwrap_or(0.0),
            Self::Twos => 0.0,
            Self::Missing => 1.0,
        }
    }
}

/// A stored model that does not match its calls must fail its job, and give no numbers.
pub(super) fn check_length(given: usize, expected: usize) -> Result<()> {
    if given == expected {
        return Ok(());
    }
    Err(Problem::internal(format!(
        "a product with genotypes got {given} rows for {expected}"
    )))
}

/// Blocks in the order of their rows and columns.
pub struct Grid<'a> {
    pub(super) rows: usize,
    pub(super) cols: usize,
    /// For each 256 rows, their blocks from left to right. Places beyond the matrix hold 0.
    pub strips: Vec<Vec<Block<'a>>>,
}

impl Grid<'_> {
    pub fn product<const TRANSPOSED: bool>(
        &self,
        kernel: Kernel,
        coding: Coding,
        v: &Matrix,
    ) -> Result<Matrix> {
        let (inputs, outputs) = if TRANSPOSED {
            (self.rows, self.cols)
        } else {
            (self.cols, self.rows)
        };
        check_length(v.rows(), inputs)?;

        let mut out = Matrix::zeros(outputs, v.cols());
        if inputs == 0 || outputs == 0 {
            return Ok(out);
        }

        let padded = inputs.next_multiple_of(SIDE);
        let blocks = outputs.div_ceil(SIDE);
        for columns in ranges(v.cols(), COLUMNS) {
            if columns.len() > kernel.most_columns_in_integers() {
                let mut rows = vec![[0.0; COLUMNS]; padded];
                for (i, row) in rows[..inputs].iter_mut().enumerate() {
                    row[..columns.len()].copy_from_slice(&v.row(i)[columns.clone()]);
                }
                let sums = self.by_tables::<TRANSPOSED>(kernel, coding, rows.as_chunks().0, blocks);
                for (i, sums) in sums[..outputs].iter().enumerate() {
                    out.row_mut(i)[columns.clone()].copy_from_slice(&sums[..columns.len()]);
                }
                continue;
            }

            for col in columns {
                let mut column = v.column(col);
                column.resize(padded, 0.0);
                let sums =
                    self.by_digits::<TRANSPOSED>(kernel, coding, column.as_chunks().0, blocks);
                for i in 0..outputs {
                    out[(i, col)] = sums[i];
                }
            }
        }

        Ok(out)
    }

    /// Past the last input it gives the last block again, for prefetching.
    #[inline]
    pub(super) fn block<const TRANSPOSED: bool>(&self, output: usize, input: usize) -> Block<'_> {
        if TRANSPOSED {
            self.strips[input.min(self.strips.len() - 1)][output]
        } else {
            self.strips[output][input.min(self.strips[output].len() - 1)]
        }
    }
}
