//! The cross product of rows of bytes, as a lower triangle of whole multiples of one step. Whole
//! numbers add up without rounding, so the order of the batches and of the ranks does not matter.

use std::ops::Range;

use faer::Mat;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::packed::{GROUP, Kernel, LANES, Lanes};
use super::panels::{Panels, WIDTH};
use super::ranges;
use super::ranks::bulk;

/// What the kernel's unsigned side is shifted by; bytes lie within this of 0.
pub const SHIFT: i8 = 64;

pub struct CrossSums {
    size: usize,
    step: f64,
    panels: Vec<Panel>,
}

/// [`WIDTH`] columns, each from the panel's diagonal block down. Sums travel between ranks so.
#[derive(Serialize, Deserialize)]
pub struct Panel {
    first_column: usize,
    #[serde(with = "bulk")]
    sums: Vec<i32>,
}

/// Some columns of a batch, as the kernel's signed side.
struct Strip {
    lanes: Vec<Lanes>,
    /// What the other side's shift adds to each column's products.
    excess: [i32; LANES],
}

impl Strip {
    fn new(rows: &[Vec<i8>], first_column: usize) -> Self {
        let steps = rows.len().div_ceil(4);
        let mut lanes = vec![[[0; 4]; LANES]; steps];
        for (at, row) in rows.iter().enumerate() {
            for (lane, &byte) in lanes[at / 4].iter_mut().zip(&row[first_column..]) {
                lane[at % 4] = byte;
            }
        }
        let shifts = vec![[[SHIFT as u8; 4]]; steps];
        let [excess] = Kernel::fastest().multiply(&lanes, &shifts);
        Self { lanes, excess }
    }
}

/// Some of the strips' columns, as the kernel's unsigned side.
fn shifted_group(strips: &[Strip], cols: Range<usize>) -> Vec<[[u8; 4]; GROUP]> {
    let shifted = |col: usize, step: usize| {
        strips
            .get(col / LANES)
            .map_or([0; 4], |strip| strip.lanes[step][col % LANES])
            .map(|byte| (byte + SHIFT) as u8)
    };
    (0..strips[0].lanes.len())
        .map(|step| std::array::from_fn(|col| shifted(cols.start + col, step)))
        .collect()
}

/// Beside this number a fraction is rounded off, and the whole part is left in the lowest bits.
/// Unlike a cast, that is vectorised.
#[inline(always)]
fn nearest_whole(value: f64) -> i32 {
    const ROUNDER: f64 = (3u64 << 51) as f64;
    (value + ROUNDER).to_bits() as i32
}

impl Panel {
    /// `strips` begin at its first column.
    fn add_cross_product(&mut self, height: usize, strips: &[Strip], factor: f64) {
        let width = self.sums.len() / height;
        let groups = Vec::from_iter(ranges(width, GROUP).map(|cols| shifted_group(strips, cols)));

        for (strip, rows) in strips.iter().zip(ranges(height, LANES)) {
            for (group, cols) in groups.iter().zip(ranges(width, GROUP)) {
                for (col, products) in cols.zip(&Kernel::fastest().multiply(&strip.lanes, group)) {
                    let sums = &mut self.sums[col * height..][rows.clone()];
                    for ((sum, product), excess) in sums.iter_mut().zip(products).zip(strip.excess)
                    {
                        let steps = factor * f64::from(product.wrapping_sub(excess));
                        *sum = sum.wrapping_add(nearest_whole(steps));
                    }
                }
            }
        }
    }
}

impl CrossSums {
    /// It takes no memory until panels are added. No entry may come to more than `largest`.
    pub fn empty(size: usize, largest: f64) -> Self {
        // The rest of the range is room for the batches' rounding.
        const MOST_STEPS: f64 = 2e9;
        Self {
            size,
            step: largest / MOST_STEPS,
            panels: Vec::new(),
        }
    }

    pub fn zeros(size: usize, largest: f64) -> Self {
        let panel = |cols: Range<usize>| Panel {
            first_column: cols.start,
            sums: vec![0; (size - cols.start) * cols.len()],
        };
        Self {
            panels: ranges(size, WIDTH).map(panel).collect(),
            ..Self::empty(size, largest)
        }
    }

    /// Adds `factor` times rows'·rows, for at most a few thousand rows.
    pub fn add_cross_product(&mut self, rows: &[Vec<i8>], factor: f64) {
        let strips: Vec<Strip> = (0..self.size.div_ceil(LANES))
            .into_par_iter()
            .map(|strip| Strip::new(rows, strip * LANES))
            .collect();
        let panels = self.panels.par_iter_mut().with_max_len(1);
        panels.for_each(|panel| {
            let height = self.size - panel.first_column;
            let strips = &strips[panel.first_column / LANES..];
            panel.add_cross_product(height, strips, factor / self.step);
        });
    }

    pub fn into_parts(self) -> Vec<Panel> {
        self.panels
    }

    /// A part of other sums with the same step. The first of each column come in order.
    pub fn add(&mut self, other: Panel) {
        match self.panels.get_mut(other.first_column / WIDTH) {
            None => self.panels.push(other),
            Some(panel) => {
                for (sum, other) in panel.sums.iter_mut().zip(other.sums) {
                    *sum += other;
                }
            }
        }
    }

    /// A panel at a time, so that the matrix is never there twice.
    pub fn into_matrix(self) -> Panels {
        let convert = |Panel { first_column, sums }| {
            let height = self.size - first_column;
            Mat::from_fn(height, sums.len() / height, |i, j| {
                (f64::from(sums[j * height + i]) * self.step) as f32
            })
        };
        Panels::new(self.size, self.panels.into_iter().map(convert).collect())
    }
}
