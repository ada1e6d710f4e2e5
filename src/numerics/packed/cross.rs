//! M·N' for two packed matrices with the same columns.
//!
//! Write M = C + E, with C the codes as stored and E sparse: fill − 3 at each missing code. C·C' is
//! exact, from the integer kernel with rows of codes as its digits. The rest is (C + E/2)·E' and
//! its mirror image.

use std::ops::Range;

use rayon::prelude::*;

use super::grid::check_length;
use super::kernel::{DIGITS, Digits, Kernel, Sums};
use super::{Block, Grid, MISSING, SIDE};
use crate::numerics::matrix::Matrix;
use crate::numerics::{ranges, vectorised};
use crate::problem::Result;

const GROUPS: usize = SIDE.div_ceil(DIGITS);

impl Grid<'_> {
    /// M·M', with each column's missing codes at its `fill`.
    pub fn gram(&self, kernel: Kernel, fill: &[f64]) -> Result<Matrix> {
        check_length(fill.len(), self.cols)?;
        let mut out = Matrix::zeros(self.rows, self.rows);
        self.add_code_products(kernel, self, true, &mut out);
        self.add_missing_products(self, fill, &mut out);
        out.mirror(|lower, upper| lower + upper);
        Ok(out)
    }

    /// M·N', with each column's missing codes at its `fill`.
    pub fn cross(&self, other: &Grid, fill: &[f64]) -> Result<Matrix> {
        check_length(other.cols, self.cols)?;
        let mut mirrored = Matrix::zeros(other.rows, self.rows);
        other.add_missing_products(self, fill, &mut mirrored);
        let mut out = mirrored.transposed();
        self.add_code_products(Kernel::fastest(), other, false, &mut out);
        self.add_missing_products(other, fill, &mut out);
        Ok(out)
    }

    /// With `half`, only the blocks below the diagonal and half of those on it.
    fn add_code_products(&self, kernel: Kernel, other: &Grid, half: bool, out: &mut Matrix) {
        let width = other.rows;
        let strips = out
            .data_mut()
            .par_chunks_mut(SIDE * width.max(1))
            .zip(&self.strips)
            .enumerate();
        strips.rev().with_max_len(1).for_each(|(i, (out, strip))| {
            let digits: Vec<[Digits; GROUPS]> = strip.iter().map(as_digits).collect();
            let rows = out.len() / width;
            for (j, blocks) in
                other
                    .strips
                    .iter()
                    .enumerate()
                    .take(if half { i + 1 } else { usize::MAX })
            {
                let mut sums = vec![Sums::ZERO; rows.div_ceil(DIGITS)];
                for (at, (block, digits)) in blocks.iter().zip(&digits).enumerate() {
                    let next = blocks.get(at + 1).unwrap_or(block).codes;
                    kernel.add::<false>(block.codes, next, digits, rows, &mut sums);
                }

                let share = if half && i == j { 0.5 } else { 1.0 };
                for (out, sums) in out
                    .chunks_exact_mut(width)
                    .zip(sums.iter().flat_map(|sums| &sums.0))
                {
                    for (out, &sum) in out[j * SIDE..].iter_mut().zip(sums) {
                        *out += share * f64::from(sum);
                    }
                }
            }
        });
    }

    /// Adds (C + E/2)·E', with C and the first E from this matrix and the second E from `other`.
    fn add_missing_products(&self, other: &Grid, fill: &[f64], out: &mut Matrix) {
        let panels = Vec::from_iter(ranges(self.cols.div_ceil(SIDE), PANEL));
        let gaps: Vec<Gaps> = panels
            .par_iter()
            .map(|panel| Gaps::new(other, panel.clone()))
            .collect();
        if gaps.iter().all(|gaps| gaps.cols.is_empty()) {
            return;
        }

        out.data_mut()
            .par_chunks_mut(ROWS * other.rows)
            .enumerate()
            .for_each(|(slab, out)| {
                let mut sums = vec![Line([0.0; ROWS]); other.rows];
                let mut table = Vec::with_capacity(PANEL * SIDE);
                for (panel, gaps) in panels.iter().zip(&gaps) {
                    let blocks = &self.strips[slab * ROWS / SIDE][panel.clone()];
                    let fill = &fill[panel.start * SIDE..self.cols.min(panel.end * SIDE)];
                    vectorised(
                        #[inline(always)]
                        || {
                            tabulate(blocks, slab * ROWS % SIDE, fill, &mut table);
                            for (total, ends) in sums.iter_mut().zip(gaps.starts.windows(2)) {
                                let mut sum = total.0;
                                for &col in &gaps.cols[ends[0]..ends[1]] {
                                    for (sum, value) in
                                        sum.iter_mut().zip(&table[usize::from(col)].0)
                                    {
                                        *sum += value;
                                    }
                                }
                                total.0 = sum;
                            }
                        },
                    );
                }

                for (row, out) in out.chunks_exact_mut(other.rows).enumerate() {
                    for (out, sum) in out.iter_mut().zip(&sums) {
                        *out += sum.0[row];
                    }
                }
            });
    }
}

/// A table of this many rows by this many blocks of columns stays in the second-level cache.
const ROWS: usize = 32;
const PANEL: usize = 4;

#[derive(Clone)]
#[repr(align(64))]
struct Line([f64; ROWS]);

/// The columns of each row's missing codes within some blocks.
struct Gaps {
    starts: Vec<usize>,
    cols: Vec<u16>,
}

impl Gaps {
    fn new(grid: &Grid, blocks: Range<usize>) -> Self {
        let mut gaps = Self {
            starts: vec![0],
            cols: Vec::new(),
        };
        let mut rows = vec![Vec::new(); SIDE];
        for strip in &grid.strips {
            for (block, first) in strip[blocks.clone()].iter().zip((0..).step_by(SIDE)) {
                for &[row, col] in block.missing {
                    rows[usize::from(row)].push(first + u16::from(col));
                }
            }
            for row in &mut rows {
                gaps.cols.append(row);
                gaps.starts.push(gaps.cols.len());
            }
        }
        gaps
    }
}

/// For each column, what a missing code of the other matrix adds with each of the rows from
/// `first`.
#[inline(always)]
fn tabulate(blocks: &[Block], first: usize, fill: &[f64], table: &mut Vec<Line>) {
    table.clear();
    for (tile, fill) in fill.chunks(16).enumerate() {
        let words: [u32; ROWS] =
            std::array::from_fn(|row| blocks[tile / 16].codes.word(first + row, tile % 16));
        for (col, fill) in fill.iter().enumerate() {
            let mut line = [0.0; ROWS];
            let halfway = (f64::from(MISSING) + fill) / 2.0;
            for (value, word) in line.iter_mut().zip(words) {
                let code = word >> (2 * col) & 3;
                *value = (fill - 3.0) * if code == 3 { halfway } else { f64::from(code) };
            }
            table.push(Line(line));
        }
    }
}

/// A block's rows as columns of digits.
fn as_digits(block: &Block) -> [Digits; GROUPS] {
    let mut digits = [[[[0; 4]; DIGITS]; SIDE / 4]; GROUPS];
    for row in 0..SIDE {
        for (step, digits) in digits[row / DIGITS].iter_mut().enumerate() {
            let bytes = block.codes.word(row, step / 4) >> (2 * (step % 4)) & 0x0303_0303;
            digits[row % DIGITS] = bytemuck::cast(bytes.to_le_bytes());
        }
    }
    digits
}
