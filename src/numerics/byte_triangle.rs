//! L⁻¹ at a byte an entry, for v'C⁻¹v = ‖L⁻¹v‖² where C is at least the identity and v is given in
//! bytes.
//!
//! Entries are multiples of one small step, and the few that no byte holds are listed apart. So
//! rounding adds at most about size·step²/12 of v'v to a result, which the step keeps near 2e-4,
//! whatever the matrix.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::dense::sum_of_cross_products;
use super::matrix::Matrix;
use super::packed::{GROUP, Kernel, LANES, Lanes};
use super::panels::{Panels, WIDTH};
use super::ranges;
use super::ranks::bulk;
use crate::problem::Result;
use crate::progress::Progress;

/// Steps of four columns that stay in the second-level cache while every vector passes.
const STRETCH: usize = 1024;

/// Some vectors side by side: for each four columns, the four bytes of each.
type Group<const COUNT: usize> = Vec<[[u8; 4]; COUNT]>;

/// As many rows as the kernel has lanes.
#[derive(Serialize, Deserialize)]
pub struct Strip {
    #[serde(with = "bulk")]
    pub bytes: Vec<u8>,
    /// Lane, column and value, in steps.
    pub large: Vec<(u8, u32, f32)>,
    /// Each row's product with the origin.
    pub offsets: Vec<f32>,
}

#[derive(Serialize, Deserialize)]
pub struct ByteTriangle {
    pub step: f64,
    pub strips: Vec<Strip>,
}

impl Strip {
    fn new<'a>(
        rows: impl Iterator<Item = &'a [f32]>,
        reach: usize,
        step: f64,
        origin: &[f64],
    ) -> Self {
        let mut lanes = vec![[[0i8; 4]; LANES]; reach.div_ceil(4)];
        let mut large = Vec::new();
        let mut offsets = Vec::new();
        for (lane, row) in rows.enumerate() {
            let mut offset = 0.0;
            for (col, (&entry, origin)) in row[..reach].iter().zip(origin).enumerate() {
                let mut steps = f64::from(entry) / step;
                if steps.abs() > 127.0 {
                    large.push((lane as u8, col as u32, steps as f32));
                } else {
                    let byte = (steps + 0.5f64.copysign(steps)) as i8;
                    lanes[col / 4][lane][col % 4] = byte;
                    steps = byte.into();
                }
                offset += steps * origin;
            }
            offsets.push(offset as f32);
        }

        Self {
            bytes: bytemuck::cast_slice(&lanes).to_vec(),
            large,
            offsets,
        }
    }

    /// For each vector of the groups, its products with these rows, in steps.
    fn products<const COUNT: usize>(&self, groups: &[Group<COUNT>]) -> Vec<[f32; LANES]> {
        let lanes: &[Lanes] = bytemuck::cast_slice(&self.bytes);
        let start =
            std::array::from_fn(|lane| self.offsets.get(lane).map_or(0.0, |offset| -offset));
        let mut products: Vec<[[f32; LANES]; COUNT]> = vec![[start; COUNT]; groups.len()];
        for steps in ranges(lanes.len(), STRETCH) {
            for (products, group) in products.iter_mut().zip(groups) {
                let sums = Kernel::fastest().multiply(&lanes[steps.clone()], &group[steps.clone()]);
                let pairs = products
                    .as_flattened_mut()
                    .iter_mut()
                    .zip(sums.as_flattened());
                for (product, &sum) in pairs {
                    *product += sum as f32;
                }
            }
        }

        for (products, group) in products.iter_mut().zip(groups) {
            for &(lane, col, value) in &self.large {
                let pairs = products.iter_mut().zip(&group[col as usize / 4]);
                for (products, bytes) in pairs {
                    products[usize::from(lane)] += value * f32::from(bytes[col as usize % 4]);
                }
            }
        }

        products.into_flattened()
    }

    fn squares<const COUNT: usize>(&self, groups: &[Group<COUNT>]) -> Vec<f64> {
        let square = |row: &[f32; LANES]| row.iter().map(|&value| f64::from(value).powi(2)).sum();
        self.products(groups).iter().map(square).collect()
    }
}

fn interleaved<const COUNT: usize>(vectors: &[Vec<u8>]) -> Vec<Group<COUNT>> {
    let interleave = |vectors: &[Vec<u8>]| {
        let mut group = vec![[[0; 4]; COUNT]; vectors[0].len().div_ceil(4)];
        for (at, vector) in vectors.iter().enumerate() {
            let (whole, rest) = vector.as_chunks();
            for (step, four) in group.iter_mut().zip(whole) {
                step[at] = *four;
            }
            for (position, &byte) in rest.iter().enumerate() {
                group[whole.len()][at][position] = byte;
            }
        }
        group
    };
    vectors.par_chunks(COUNT).map(interleave).collect()
}

impl ByteTriangle {
    /// From the leading rows of a factor, as many as `origin` is long. A vector v is given as the
    /// bytes v + origin.
    pub fn new(factor: &Panels, origin: &[f64], progress: &Progress) -> Result<Self> {
        let step = 0.05 / (origin.len().max(40_000) as f64).sqrt();
        let strips_of = |rows: &Range<usize>| {
            let columns = factor.inverse_rows(rows.clone());
            let strip = |part: Range<usize>| {
                Strip::new(
                    part.clone().map(|at| columns.col_as_slice(at)),
                    rows.start + part.end,
                    step,
                    origin,
                )
            };
            ranges(rows.len(), LANES).map(strip).collect::<Vec<Strip>>()
        };

        let mut strips = Vec::new();
        for lot in Vec::from_iter(ranges(origin.len(), WIDTH)).chunks(rayon::current_num_threads())
        {
            progress.advance(lot[0].start, origin.len())?;
            strips.par_extend(lot.par_iter().flat_map_iter(strips_of));
        }
        Ok(Self { step, strips })
    }

    pub fn bytes(&self) -> u64 {
        self.strips
            .iter()
            .map(|strip| (strip.bytes.len() + 12 * strip.large.len()) as u64)
            .sum()
    }

    /// For vectors of bytes from 0 to 128.
    pub fn quadratic_forms(&self, vectors: &[Vec<u8>]) -> Vec<f64> {
        if vectors.len() == 1 {
            self.forms::<1>(vectors)
        } else {
            self.forms::<GROUP>(vectors)
        }
    }

    /// v'C⁻¹w for each two of such vectors.
    pub fn bilinear_forms(&self, vectors: &[Vec<u8>]) -> Matrix {
        let groups = interleaved::<GROUP>(vectors);
        sum_of_cross_products(vectors.len(), self.strips.len(), |at| {
            let products = self.strips[at].products(&groups);
            Matrix::from_fn(LANES, vectors.len(), |lane, vector| {
                self.step * f64::from(products[vector][lane])
            })
        })
    }

    fn forms<const COUNT: usize>(&self, vectors: &[Vec<u8>]) -> Vec<f64> {
        let groups = interleaved::<COUNT>(vectors);
        let parts: Vec<_> = self
            .strips
            .par_iter()
            .rev()
            .with_max_len(1)
            .map(|strip| strip.squares(&groups))
            .collect();

        (0..vectors.len())
            .map(|at| self.step.powi(2) * parts.iter().map(|part| part[at]).sum::<f64>())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::numerics::cross_sums::CrossSums;
    use crate::numerics::dense::inverse;
    use crate::numerics::seeded;

    #[test]
    fn forms_are_those_of_the_dense_inverse() {
        let size = 901;
        let count = 301;
        let factor = 3e-6;
        let mut random = seeded(3);
        let progress = Progress::default();

        // Neighbouring columns are much alike, as SNPs are, which makes entries that no byte holds.
        let mut row = || {
            let mut last = 0;
            Vec::from_iter((0..size).map(|_| {
                last = if random.random_bool(0.3) {
                    random.random_range(-64..=63)
                } else {
                    last
                };
                last
            }))
        };

        let rows: Vec<Vec<i8>> = (0..count).map(|_| row()).collect();
        let vectors: Vec<Vec<i8>> = (0..8).map(|_| row()).collect();
        let dense = |rows: &[Vec<i8>]| Matrix::from_fn(rows.len(), size, |i, j| rows[i][j].into());
        let exact = inverse(
            &dense(&rows)
                .transposed_times(&dense(&rows))
                .scaled(factor)
                .plus_diagonal(|_| 1.0),
        )
        .unwrap();

        let among_vectors = dense(&vectors)
            .times(&exact)
            .times_transposed(&dense(&vectors));
        let exact = among_vectors.diagonal();

        let mut sums = CrossSums::zeros(size, factor * 64.0 * 64.0 * count as f64);
        for rows in rows.chunks(200) {
            sums.add_cross_product(rows, factor);
        }
        let mut panels = sums.into_matrix();
        panels.add_to_diagonal(|_| 1.0);

        let triangle = ByteTriangle::new(
            &panels.factor(&progress).unwrap(),
            &vec![64.0; size],
            &progress,
        )
        .unwrap();
        let bytes: Vec<Vec<u8>> = vectors
            .iter()
            .map(|vector| vector.iter().map(|byte| (byte + 64) as u8).collect())
            .collect();

        let found = [
            triangle.quadratic_forms(&bytes[..7]),
            triangle.quadratic_forms(&bytes[7..]),
        ]
        .concat();
        assert!(
            found
                .iter()
                .zip(&exact)
                .all(|(found, exact)| (found / exact - 1.0).abs() < 1e-3),
            "{found:?} {exact:?}"
        );
        triangle
            .bilinear_forms(&bytes)
            .assert_close(&among_vectors, 1e-3);

        assert!(
            triangle
                .strips
                .iter()
                .map(|strip| strip.large.len())
                .sum::<usize>()
                > size
        );
    }
}
