//! A product with four columns. Every four inputs get a table of their sums under all 256 choices
//! of codes, so a byte of codes costs one look-up and one addition of four numbers.

use rayon::prelude::*;

use super::block::Codes;
use super::kernel::{Kernel, slot};
use super::{Coding, Grid, SIDE};

pub const COLUMNS: usize = 4;
pub type Four = [f64; COLUMNS];

/// Inputs whose tables are in the first-level cache together.
const STRIPE: usize = 32;
/// Blocks of outputs that share the making of each table. Their sums stay in the second-level
/// cache.
const SHARING: usize = 24;

/// The six spare entries keep the tables' busiest lines out of each other's cache sets.
#[repr(C, align(64))]
pub struct Tables(pub [[Four; 256 + 6]; STRIPE / 4]);

/// The sums at a block's outputs: by row, or by the slot of each column.
#[derive(Clone)]
#[repr(C, align(64))]
pub struct Totals(pub [Four; SIDE]);

#[inline(always)]
fn plus(a: Four, b: Four) -> Four {
    [a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]]
}

impl Tables {
    /// `term` gives what an input adds under each code.
    fn make(&mut self, term: impl Fn(usize) -> [Four; 4]) {
        for (at, table) in self.0.iter_mut().enumerate() {
            let [low, high] = [4 * at, 4 * at + 2].map(|input| {
                let first = term(input);
                let second = term(input + 1);
                std::array::from_fn::<Four, 16, _>(|codes| {
                    plus(first[codes & 3], second[codes >> 2])
                })
            });
            for (entries, high) in table.as_chunks_mut::<16>().0.iter_mut().zip(high) {
                for (entry, &low) in entries.iter_mut().zip(&low) {
                    *entry = plus(low, high);
                }
            }
        }
    }
}

pub fn look_up<const TRANSPOSED: bool>(
    codes: &Codes,
    stripe: usize,
    tables: &Tables,
    totals: &mut Totals,
) {
    for (output, total) in totals.0.iter_mut().enumerate() {
        for (at, table) in tables.0.iter().enumerate() {
            let input = stripe * STRIPE + 4 * at;
            let byte = if TRANSPOSED {
                let code = |row: usize| codes.word(row, output / 16) >> (2 * slot(output % 16)) & 3;
                code(input) | code(input + 1) << 2 | code(input + 2) << 4 | code(input + 3) << 6
            } else {
                codes.word(output, input / 16) >> (2 * (input % 16)) & 255
            };
            *total = plus(*total, table[byte as usize]);
        }
    }
}

impl Grid<'_> {
    /// The sums of so many blocks of outputs.
    pub(super) fn by_tables<const TRANSPOSED: bool>(
        &self,
        kernel: Kernel,
        coding: Coding,
        v: &[[Four; SIDE]],
        outputs: usize,
    ) -> Vec<Four> {
        let tasks = outputs
            .div_ceil(SHARING)
            .next_multiple_of(rayon::current_num_threads());
        let share = outputs.div_ceil(tasks);
        let [zero, one, two] = coding.called();
        let mut totals = vec![Totals([[0.0; COLUMNS]; SIDE]); outputs];
        totals
            .par_chunks_mut(share)
            .enumerate()
            .with_max_len(1)
            .for_each(|(task, totals)| {
                let first = task * share;
                let mut tables = Box::new(Tables([[[0.0; COLUMNS]; _]; _]));
                // Transposed, the number for a missing code depends on the output, so those inputs
                // are summed apart.
                let mut missed =
                    vec![[[0.0; COLUMNS]; SIDE]; if TRANSPOSED { totals.len() } else { 0 }];
                for (input, v) in v.iter().enumerate() {
                    for stripe in 0..SIDE / STRIPE {
                        tables.make(|at| {
                            let at = stripe * STRIPE + at;
                            let missing = if TRANSPOSED {
                                0.0
                            } else {
                                coding.missing(input * SIDE + at)
                            };
                            [zero, one, two, missing]
                                .map(|number| v[at].map(|value| number * value))
                        });

                        for (output, totals) in (first..).zip(totals.iter_mut()) {
                            let [this, next] = [input, input + 1]
                                .map(|input| self.block::<TRANSPOSED>(output, input));
                            kernel.look_up::<TRANSPOSED>(
                                this.codes, next.codes, stripe, &tables, totals,
                            );
                        }
                    }

                    for (output, missed) in (first..).zip(&mut missed) {
                        for &[row, col] in self.block::<TRANSPOSED>(output, input).missing {
                            missed[usize::from(col)] =
                                plus(missed[usize::from(col)], v[usize::from(row)]);
                        }
                    }
                }

                for ((output, totals), missed) in (first..).zip(totals).zip(missed) {
                    let filled = |col: usize| {
                        missed[col].map(|sum| sum * coding.missing(output * SIDE + col))
                    };
                    totals.0 = std::array::from_fn(|col| plus(totals.0[slot(col)], filled(col)));
                }
            });
        totals.iter().flat_map(|totals| totals.0).collect()
    }
}
