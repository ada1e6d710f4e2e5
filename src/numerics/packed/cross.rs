//! M·N' for two packed matrices with the same columns.
//!
//! Write M = C + E, with C the codes as stored and E sparse: fill − 3 at each missing code. C·C' is exact, from the
//! integer kernel with rows of codes as its digits. The rest is (C + E/2)·E' and its mirror image.

use rayon::prelude::*;

use super::kernel::{DIGITS, Digits, Kernel, Sums};
use super::{Block, MISSING, Packed, SIDE};
use crate::numerics::matrix::Matrix;
use crate::numerics::ranges;

const GROUPS: usize = SIDE.div_ceil(DIGITS);

impl Packed {
    /// M·M', with each column's missing codes at its `fill`.
    pub fn gram(&self, kernel: Kernel, fill: &[f64]) -> Matrix {
        let mut out = Matrix::zeros(self.rows, self.rows);
        self.add_code_products(kernel, self, true, &mut out);
        self.add_missing_products(self, fill, &mut out);
        out.mirror(|lower, upper| lower + upper);
        out
    }

    /// M·N', with each column's missing codes at its `fill`.
    pub fn cross(&self, other: &Self, fill: &[f64]) -> Matrix {
        let mut mirrored = Matrix::zeros(other.rows, self.rows);
        other.add_missing_products(self, fill, &mut mirrored);
        let mut out = mirrored.transposed();
        self.add_code_products(Kernel::fastest(), other, false, &mut out);
        self.add_missing_products(other, fill, &mut out);
        out
    }

    /// With `half`, only the blocks below the diagonal and half of those on it.
    fn add_code_products(&self, kernel: Kernel, other: &Self, half: bool, out: &mut Matrix) {
        let width = other.rows;
        let strips = out.data_mut().par_chunks_mut(SIDE * width.max(1)).zip(&self.strips).enumerate();
        strips.rev().with_max_len(1).for_each(|(i, (out, strip))| {
            let digits: Vec<[Digits; GROUPS]> = strip.iter().map(as_digits).collect();
            let groups = (out.len() / width).div_ceil(DIGITS);
            for (j, blocks) in other.strips.iter().enumerate().take(if half { i + 1 } else { usize::MAX }) {
                let mut sums = vec![Sums::ZERO; groups];
                for (at, (block, digits)) in blocks.iter().zip(&digits).enumerate() {
                    let next = &blocks.get(at + 1).unwrap_or(block).codes;
                    digits
                        .iter()
                        .zip(&mut sums)
                        .for_each(|(digits, sums)| kernel.add::<false>(&block.codes, next, digits, sums));
                }
                let share = if half && i == j { 0.5 } else { 1.0 };
                for (out, sums) in out.chunks_exact_mut(width).zip(sums.iter().flat_map(|sums| &sums.0)) {
                    out[j * SIDE..].iter_mut().zip(sums).for_each(|(out, &sum)| *out += share * f64::from(sum));
                }
            }
        });
    }

    /// Adds (C + E/2)·E', with C and the first E from this matrix and the second E from `other`.
    fn add_missing_products(&self, other: &Self, fill: &[f64], out: &mut Matrix) {
        // A table of 32 rows by 8 blocks of columns stays in the second-level cache.
        const ROWS: usize = 32;
        for panel in ranges(self.cols.div_ceil(SIDE), 8) {
            let mut missing = vec![Vec::<u16>::new(); other.rows];
            missing.par_chunks_mut(SIDE).zip(&other.strips).for_each(|(missing, strip)| {
                for (at, block) in strip[panel.clone()].iter().enumerate() {
                    let first = (at * SIDE) as u16;
                    block.missing.iter().for_each(|&[row, col]| missing[usize::from(row)].push(first + u16::from(col)));
                }
            });
            if missing.iter().all(Vec::is_empty) {
                continue;
            }
            let fill = &fill[panel.start * SIDE..self.cols.min(panel.end * SIDE)];
            out.data_mut().par_chunks_mut(ROWS * other.rows).enumerate().for_each(|(slab, out)| {
                let blocks = &self.strips[slab * ROWS / SIDE][panel.clone()];
                let mut table: Vec<Line<ROWS>> = Vec::with_capacity(fill.len());
                pulp::Arch::new().dispatch(
                    #[inline(always)]
                    || {
                        for (tile, fill) in fill.chunks(16).enumerate() {
                            let codes = &blocks[tile / 16].codes;
                            let words: [u32; ROWS] =
                                std::array::from_fn(|row| codes.word(slab * ROWS % SIDE + row, tile % 16));
                            for (col, fill) in fill.iter().enumerate() {
                                let (mut line, halfway) = ([0.0; ROWS], (f64::from(MISSING) + fill) / 2.0);
                                for (value, word) in line.iter_mut().zip(words) {
                                    let code = word >> (2 * col) & 3;
                                    *value = (fill - 3.0) * if code == 3 { halfway } else { f64::from(code) };
                                }
                                table.push(Line(line));
                            }
                        }
                        for (j, missing) in missing.iter().enumerate() {
                            let mut sum = [0.0; ROWS];
                            for &col in missing {
                                sum.iter_mut().zip(&table[usize::from(col)].0).for_each(|(sum, value)| *sum += value);
                            }
                            out[j..].iter_mut().step_by(other.rows).zip(sum).for_each(|(out, sum)| *out += sum);
                        }
                    },
                );
            });
        }
    }
}

#[repr(align(64))]
struct Line<const LENGTH: usize>([f64; LENGTH]);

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
