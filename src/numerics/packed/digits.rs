//! A product with one column. It is cut into six signed base-256 digits of its largest entry, so
//! the sums are exact integers and the only error is 7e-15 of that entry per input.

use rayon::prelude::*;

use super::block::Codes;
use super::kernel::{DIGITS, Digits, Kernel, Sums, slot};
use super::{Coding, Grid, SIDE};
use crate::numerics::ranges;

const UNIT: f64 = (1u64 << 46) as f64;

/// A block adds at most 256·3·128 to a sum, so this many fit in an i32.
const BLOCKS_PER_SUM: usize = 1 << 14;

impl Grid<'_> {
    /// The sums of so many blocks of outputs.
    pub(super) fn by_digits<const TRANSPOSED: bool>(
        &self,
        kernel: Kernel,
        coding: Coding,
        v: &[[f64; SIDE]],
        outputs: usize,
    ) -> Vec<f64> {
        let (digits, unit) = cut::<TRANSPOSED>(v);
        // The kernel has counted a filled code as 3.
        let lacking = |col: usize| {
            coding.missing(col)
                - if let Coding::Filled(_) = coding {
                    3.0
                } else {
                    0.0
                }
        };

        let mut sparse = v.to_vec();
        if !TRANSPOSED {
            for (col, value) in sparse.as_flattened_mut().iter_mut().enumerate() {
                *value *= lacking(col);
            }
        }

        let sums = |output: usize| {
            let mut out = [0.0; SIDE];
            let mut corrections = [0.0; SIDE];
            for inputs in ranges(v.len(), BLOCKS_PER_SUM) {
                let mut sums = [Sums::ZERO];
                for input in inputs {
                    let [this, next] =
                        [input, input + 1].map(|input| self.block::<TRANSPOSED>(output, input));
                    this.prefetch_missing();
                    let mut add = |codes: &Codes| {
                        kernel.add::<TRANSPOSED>(
                            codes,
                            next.codes,
                            &digits[input..],
                            DIGITS,
                            &mut sums,
                        )
                    };
                    match coding {
                        Coding::Filled(_) => add(this.codes),
                        Coding::Twos => {
                            add(&Codes(this.codes.0.map(|byte| byte >> 1 & !byte & 0x55)))
                        }
                        Coding::Missing => {}
                    }

                    let sparse = &sparse[input];
                    for &[row, col] in this.missing {
                        let (to, from) = if TRANSPOSED { (col, row) } else { (row, col) };
                        corrections[usize::from(to)] += sparse[usize::from(from)];
                    }
                }

                for (i, out) in out.iter_mut().enumerate() {
                    let lane = if TRANSPOSED { slot(i) } else { i };
                    *out += unit
                        * sums[0]
                            .0
                            .iter()
                            .rev()
                            .fold(0.0, |sum, digit| 256.0 * sum + f64::from(digit[lane]));
                }
            }

            let weight = |i: usize| {
                if TRANSPOSED {
                    lacking(output * SIDE + i)
                } else {
                    1.0
                }
            };
            std::array::from_fn(|i| out[i] + weight(i) * corrections[i])
        };

        (0..outputs)
            .into_par_iter()
            .map(sums)
            .collect::<Vec<[f64; SIDE]>>()
            .into_flattened()
    }
}

/// The digits of each block of inputs, and the value of the last digit.
fn cut<const TRANSPOSED: bool>(v: &[[f64; SIDE]]) -> (Vec<Digits>, f64) {
    // This ordering puts NaN above every number, so that it reaches the result.
    let sizes = v.as_flattened().iter().map(|value| value.abs());
    let largest = sizes.fold(f64::MIN_POSITIVE * UNIT, |top, size| {
        std::cmp::max_by(top, size, f64::total_cmp)
    });
    let scale = UNIT / largest;
    let cut = |values: &[f64; SIDE]| {
        let mut digits = [[[0; 4]; DIGITS]; SIDE / 4];
        for (i, value) in values.iter().enumerate() {
            // Adding 128 to every digit makes them plain bytes.
            const BIAS: i64 = 0x8080_8080_8080;
            let input = if TRANSPOSED { i } else { slot(i) };
            let whole = (value * scale + 0.5f64.copysign(*value)) as i64;
            let bytes = (whole.wrapping_add(BIAS) ^ BIAS).to_le_bytes();
            for digit in 0..DIGITS {
                digits[input / 4][digit][input % 4] = bytes[digit] as i8;
            }
        }
        digits
    };

    (
        v.par_iter().with_min_len(16).map(cut).collect(),
        largest / UNIT,
    )
}
