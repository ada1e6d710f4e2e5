//! M·V and M'·V for real V. Each column of V is cut into six signed base-256 digits of its largest entry, so the
//! sums are exact integers and the only error is 7e-15 of that entry per input. Threads share out the outputs:
//! nothing is reduced, and the result does not depend on their number.

use rayon::prelude::*;

use super::kernel::{DIGITS, Digits, Kernel, Sums, slot};
use super::{Block, Codes, Packed, SIDE};
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_scaled;
use crate::numerics::with_width;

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

const UNIT: f64 = (1u64 << 46) as f64;

/// A block adds at most 256·3·128 to a sum, so this many fit in an i32.
const BLOCKS_PER_SUM: usize = 1 << 14;

impl Packed {
    pub fn times(&self, coding: Coding, v: &Matrix) -> Matrix {
        self.product::<false>(Kernel::fastest(), coding, v)
    }

    pub fn transposed_times(&self, coding: Coding, v: &Matrix) -> Matrix {
        self.product::<true>(Kernel::fastest(), coding, v)
    }

    pub fn product<const TRANSPOSED: bool>(&self, kernel: Kernel, coding: Coding, v: &Matrix) -> Matrix {
        let (inputs, outputs) = if TRANSPOSED { (self.rows, self.cols) } else { (self.cols, self.rows) };
        assert_eq!(v.rows(), inputs);
        let width = v.cols();
        let mut out = Matrix::zeros(outputs, width);
        if inputs == 0 || width == 0 {
            return out;
        }
        let (digits, units) = cut::<TRANSPOSED>(v);
        let missing_weight = |col: usize| match coding {
            Coding::Filled(fill) => fill[col] - 3.0,
            Coding::Twos => 0.0,
            Coding::Missing => 1.0,
        };
        let weighted = (!TRANSPOSED).then(|| v.clone().scale_rows(missing_weight));
        let sparse_input = weighted.as_ref().unwrap_or(v).data();
        let count = inputs.div_ceil(SIDE);
        out.data_mut().par_chunks_mut(SIDE * width).enumerate().for_each(|(output, out)| {
            let block = |input: usize| match TRANSPOSED {
                true => &self.strips[input.min(count - 1)][output],
                false => &self.strips[output][input.min(count - 1)],
            };
            let mut corrections = vec![0.0; out.len()];
            for inputs in crate::numerics::ranges(count, BLOCKS_PER_SUM) {
                let mut sums = vec![Sums::ZERO; width];
                for input in inputs {
                    let (this, next) = (block(input), &block(input + 1).codes);
                    let mut multiply = |codes: &Codes| {
                        let columns = digits[input * width..].iter().zip(&mut sums);
                        columns.for_each(|(digits, sums)| kernel.add::<TRANSPOSED>(codes, next, digits, sums));
                    };
                    match coding {
                        Coding::Filled(_) => multiply(&this.codes),
                        Coding::Twos => multiply(&Codes(this.codes.0.map(|byte| byte >> 1 & !byte & 0x55))),
                        Coding::Missing => {}
                    }
                    let v = &sparse_input[input * SIDE * width..];
                    with_width!(width, add_missing(TRANSPOSED, this, v, &mut corrections));
                }
                for (i, row) in out.chunks_exact_mut(width).enumerate() {
                    let lane = if TRANSPOSED { slot(i) } else { i };
                    for ((value, sums), unit) in row.iter_mut().zip(&sums).zip(&units) {
                        *value +=
                            unit * sums.0.iter().rev().fold(0.0, |sum, digit| 256.0 * sum + f64::from(digit[lane]));
                    }
                }
            }
            for (i, (row, correction)) in out.chunks_exact_mut(width).zip(corrections.chunks_exact(width)).enumerate() {
                add_scaled(row, if TRANSPOSED { missing_weight(output * SIDE + i) } else { 1.0 }, correction);
            }
        });
        out
    }
}

#[inline(always)]
fn add_missing(width: usize, transposed: bool, block: &Block, v: &[f64], out: &mut [f64]) {
    for &[row, col] in &block.missing {
        let (to, from) = if transposed { (usize::from(col), usize::from(row)) } else { (row.into(), col.into()) };
        add_scaled(&mut out[to * width..to * width + width], 1.0, &v[from * width..from * width + width]);
    }
}

/// The digits of every column for each 256 inputs, and the value of each column's last digit.
fn cut<const TRANSPOSED: bool>(v: &Matrix) -> (Vec<Digits>, Vec<f64>) {
    let width = v.cols();
    let mut largest = vec![f64::MIN_POSITIVE * UNIT; width];
    for row in v.data().chunks_exact(width) {
        // This ordering puts NaN above every number, so that it reaches the result.
        largest.iter_mut().zip(row).for_each(|(top, value)| *top = std::cmp::max_by(*top, value.abs(), f64::total_cmp));
    }
    let scales: Vec<f64> = largest.iter().map(|largest| UNIT / largest).collect();
    let mut digits = vec![[[[0; 4]; DIGITS]; SIDE / 4]; v.rows().div_ceil(SIDE) * width];
    digits.par_chunks_mut(width).zip(v.data().par_chunks(SIDE * width)).with_min_len(16).for_each(|(digits, rows)| {
        for (i, row) in rows.chunks_exact(width).enumerate() {
            let input = if TRANSPOSED { i } else { slot(i) };
            for ((digits, value), scale) in digits.iter_mut().zip(row).zip(&scales) {
                // Adding 128 to every digit makes them plain bytes.
                const BIAS: i64 = 0x8080_8080_8080;
                let whole = (value * scale + 0.5f64.copysign(*value)) as i64;
                let bytes = (whole.wrapping_add(BIAS) ^ BIAS).to_le_bytes();
                (0..DIGITS).for_each(|digit| digits[input / 4][digit][input % 4] = bytes[digit] as i8);
            }
        }
    });
    (digits, largest.iter().map(|largest| largest / UNIT).collect())
}
