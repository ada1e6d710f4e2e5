//! A product to about four figures, for the steps of a solve that is corrected in full precision.
//! Each column is cut into two signed base-256 digits, so the kernel takes three together.

use std::ops::Range;

use rayon::prelude::*;

use super::grid::check_length;
use super::kernel::{DIGITS, Digits, Kernel, Sums, slot};
use super::{Coding, Grid, SIDE};
use crate::numerics::matrix::Matrix;
use crate::numerics::{ranges, vectorised};
use crate::problem::Result;

/// The columns that the kernel multiplies together.
pub const TOGETHER: usize = DIGITS / 2;
/// The columns that share one reading of the codes.
const PANEL: usize = 5 * TOGETHER;
/// Blocks of inputs that share a scale, so that one large entry blurs only its neighbours.
const SPAN: usize = 4;
/// Blocks of outputs that share a span while it is in the cache.
const SHARING: usize = 4;
/// The largest number of two digits.
const LARGEST: f64 = 32639.0;

/// The inputs of one span. `WIDTH` is at least the number of columns, and fills a vector register.
struct Span<const WIDTH: usize> {
    /// For each block, and each three columns.
    digits: Vec<Vec<Digits>>,
    /// For each column, the value of its low digit.
    units: [f64; WIDTH],
    /// For each block, in those units: what an input adds where its code is missing.
    for_missing: Vec<Lines<WIDTH>>,
}

#[derive(Clone, Copy)]
struct Product<'a> {
    calls: &'a Grid<'a>,
    kernel: Kernel,
    fill: &'a [f64],
    v: &'a Matrix,
}

impl Grid<'_> {
    /// With each column's missing codes at its `fill`.
    pub fn rough_product<const TRANSPOSED: bool>(
        &self,
        kernel: Kernel,
        fill: &[f64],
        v: &Matrix,
    ) -> Result<Matrix> {
        if kernel.most_columns_in_integers() == 0 || self.rows == 0 || self.cols == 0 {
            return self.product::<TRANSPOSED>(kernel, Coding::Filled(fill), v);
        }
        check_length(v.rows(), if TRANSPOSED { self.rows } else { self.cols })?;

        let mut out = Matrix::zeros(if TRANSPOSED { self.cols } else { self.rows }, v.cols());
        let product = Product {
            calls: self,
            kernel,
            fill,
            v,
        };
        for columns in ranges(v.cols(), PANEL) {
            match columns.len() {
                1 => product.panel::<TRANSPOSED, 1>(columns, &mut out),
                2..=4 => product.panel::<TRANSPOSED, 4>(columns, &mut out),
                _ => product.panel::<TRANSPOSED, 16>(columns, &mut out),
            }
        }
        Ok(out)
    }
}

impl Product<'_> {
    /// The kernel counts a missing code as 3.
    #[inline(always)]
    fn lacking(self, col: usize) -> f64 {
        Coding::Filled(self.fill).missing(col) - 3.0
    }

    fn panel<const TRANSPOSED: bool, const WIDTH: usize>(
        self,
        columns: Range<usize>,
        out: &mut Matrix,
    ) {
        let inputs = Vec::from_iter(ranges(self.v.rows(), SPAN * SIDE));
        let cut = |inputs: Range<usize>| self.cut::<TRANSPOSED, WIDTH>(inputs, &columns);
        let spans: Vec<Span<WIDTH>> = inputs.into_par_iter().map(cut).collect();

        let width = out.cols();
        let tasks = out
            .data_mut()
            .par_chunks_mut(SHARING * SIDE * width)
            .enumerate();
        tasks.with_max_len(1).for_each(|(task, out)| {
            let outputs = task * SHARING..task * SHARING + out.len().div_ceil(SIDE * width);
            let totals = vectorised(
                #[inline(always)]
                || self.outputs::<TRANSPOSED, WIDTH>(&spans, columns.len(), outputs),
            );
            for (at, row) in out.chunks_exact_mut(width).enumerate() {
                let weight = if TRANSPOSED {
                    self.lacking(task * SHARING * SIDE + at)
                } else {
                    1.0
                };
                let totals = &totals[at / SIDE];
                let lane = if TRANSPOSED {
                    slot(at % SIDE)
                } else {
                    at % SIDE
                };
                for (j, value) in row[columns.clone()].iter_mut().enumerate() {
                    *value = totals.of_codes[j][lane] + weight * totals.missed[at % SIDE][j];
                }
            }
        });
    }

    fn cut<const TRANSPOSED: bool, const WIDTH: usize>(
        self,
        inputs: Range<usize>,
        columns: &Range<usize>,
    ) -> Span<WIDTH> {
        let row = |input: usize| &self.v.row(input)[columns.clone()];
        let mut units = [f64::MIN_POSITIVE; WIDTH];
        for input in inputs.clone() {
            for (unit, value) in units.iter_mut().zip(row(input)) {
                // This ordering puts NaN above every number, so that it reaches the result.
                *unit = std::cmp::max_by(*unit, value.abs() * LARGEST.recip(), f64::total_cmp);
            }
        }
        let scales = units.map(f64::recip);

        let blocks = inputs.len().div_ceil(SIDE);
        let mut digits =
            vec![vec![[[[0; 4]; DIGITS]; SIDE / 4]; columns.len().div_ceil(TOGETHER)]; blocks];
        let mut for_missing = vec![Lines([[0.0; WIDTH]; SIDE]); blocks];
        for (at, input) in inputs.enumerate() {
            let position = if TRANSPOSED {
                at % SIDE
            } else {
                slot(at % SIDE)
            };
            let weight = if TRANSPOSED { 1.0 } else { self.lacking(input) };
            for (j, (value, scale)) in row(input).iter().zip(scales).enumerate() {
                // Adding 128 to both digits makes them plain bytes.
                let biased = (value * scale + f64::from(0x8080) + 0.5) as u16;
                let [low, high] = (biased ^ 0x8080).to_le_bytes();
                let step = &mut digits[at / SIDE][j / TOGETHER][position / 4];
                step[2 * (j % TOGETHER)][position % 4] = low as i8;
                step[2 * (j % TOGETHER) + 1][position % 4] = high as i8;
                for_missing[at / SIDE].0[at % SIDE][j] = (weight * value * scale) as f32;
            }
        }
        Span {
            digits,
            units,
            for_missing,
        }
    }

    /// The sums of some blocks of outputs.
    #[inline(always)]
    fn outputs<const TRANSPOSED: bool, const WIDTH: usize>(
        self,
        spans: &[Span<WIDTH>],
        columns: usize,
        outputs: Range<usize>,
    ) -> Vec<Totals<WIDTH>> {
        let empty = || Totals {
            of_codes: vec![[0.0; SIDE]; columns],
            missed: vec![[0.0; WIDTH]; SIDE],
        };
        let mut totals = Vec::from_iter(outputs.clone().map(|_| empty()));
        let mut sums = vec![Sums::ZERO; columns.div_ceil(TOGETHER)];
        let mut missed = Lines([[0.0; WIDTH]; SIDE]);
        for (at, span) in spans.iter().enumerate() {
            let inputs = at * SPAN..at * SPAN + span.digits.len();
            for (output, totals) in outputs.clone().zip(&mut totals) {
                let after_span = if output + 1 < outputs.end {
                    (output + 1, inputs.start)
                } else {
                    (outputs.start, inputs.end)
                };
                for (input, (digits, for_missing)) in inputs
                    .clone()
                    .zip(span.digits.iter().zip(&span.for_missing))
                {
                    let this = self.calls.block::<TRANSPOSED>(output, input);
                    let next = if input + 1 < inputs.end {
                        (output, input + 1)
                    } else {
                        after_span
                    };
                    let next = self.calls.block::<TRANSPOSED>(next.0, next.1).codes;
                    this.prefetch_missing();
                    self.kernel
                        .add::<TRANSPOSED>(this.codes, next, digits, 2 * columns, &mut sums);
                    missed.add::<TRANSPOSED>(this.missing, for_missing);
                }
                totals.take(&mut sums, &mut missed, span.units);
            }
        }
        totals
    }
}

/// A row for each input, or each output, of a block.
#[derive(Clone)]
#[repr(align(64))]
struct Lines<const WIDTH: usize>([[f32; WIDTH]; SIDE]);

impl<const WIDTH: usize> Lines<WIDTH> {
    #[inline(always)]
    fn add<const TRANSPOSED: bool>(&mut self, missing: &[[u8; 2]], inputs: &Self) {
        for &[row, col] in missing {
            let [to, from] = if TRANSPOSED { [col, row] } else { [row, col] };
            let mut sum = self.0[usize::from(to)];
            let input = inputs.0[usize::from(from)];
            for j in 0..WIDTH {
                sum[j] += input[j];
            }
            self.0[usize::from(to)] = sum;
        }
    }
}

struct Totals<const WIDTH: usize> {
    /// For each column, in the kernel's order of the outputs.
    of_codes: Vec<[f64; SIDE]>,
    missed: Vec<[f64; WIDTH]>,
}

impl<const WIDTH: usize> Totals<WIDTH> {
    /// Adds a span's sums, and leaves them at zero.
    #[inline(always)]
    fn take(&mut self, sums: &mut [Sums], missed: &mut Lines<WIDTH>, units: [f64; WIDTH]) {
        for (j, (totals, unit)) in self.of_codes.iter_mut().zip(units).enumerate() {
            let [low, high] = &mut sums[j / TOGETHER].0.as_chunks_mut().0[j % TOGETHER];
            for lane in 0..SIDE {
                // A span adds at most 1024·3·32768, so nothing wraps.
                totals[lane] +=
                    unit * f64::from(high[lane].wrapping_shl(8).wrapping_add(low[lane]));
            }
            low.fill(0);
            high.fill(0);
        }

        for (totals, missed) in self.missed.iter_mut().zip(&mut missed.0) {
            for j in 0..WIDTH {
                totals[j] += units[j] * f64::from(missed[j]);
            }
            *missed = [0.0; WIDTH];
        }
    }
}
