//! The entries of an inverse that lie on the pattern of the sparse factor (Takahashi's recursion,
//! by supernodes).
//!
//! From the last supernode J to the first, with S its rows below and U = L_SJ·L_JJ⁻¹: Z_SJ =
//! −Z_SS·U and Z_JJ = (L_JJ·L_JJ')⁻¹ − U'·Z_SJ. It costs about twice the factor, and overwrites it.

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::BlockStructure::{
    Rectangular, TriangularLower, TriangularUpper,
};
use faer::linalg::matmul::triangular::matmul as triangular_matmul;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Accum, Mat, MatMut, MatRef};

use super::sparse::{Factor, Supernode};
use super::threads_for;
use crate::problem::Result;
use crate::progress::Progress;

pub struct SelectedInverse {
    entries: Factor,
    /// The position in the elimination of each original index.
    position: Vec<u32>,
    /// The supernode of each position.
    owner: Vec<u32>,
}

impl SelectedInverse {
    pub fn new(factor: Factor, progress: &Progress) -> Result<Self> {
        let mut position = vec![0; factor.order.len()];
        let mut owner = vec![0; factor.order.len()];
        for (at, &index) in factor.order.iter().enumerate() {
            position[index as usize] = at as u32;
        }

        let count = factor.supernode_count();
        for s in 0..count {
            owner[factor.supernode(s).columns].fill(s as u32);
        }

        let mut inverse = Self {
            entries: factor,
            position,
            owner,
        };
        for s in (0..count).rev() {
            progress.check()?;
            inverse.invert_supernode(s);
        }
        Ok(inverse)
    }

    fn invert_supernode(&mut self, s: usize) {
        let node = self.entries.supernode(s);
        let width = node.columns.len();
        let height = node.height();
        let values = node.values.clone();
        let threads = threads_for(height * height * width);
        let panel =
            MatRef::from_column_major_slice(&self.entries.values[values.clone()], height, width);
        let (diagonal_block, below) = panel.split_at_row(width);
        let mut root = Mat::zeros(width, width);
        let mut multipliers = Mat::zeros(height - width, width);
        invert_lower_triangular(root.as_mut(), diagonal_block, threads);

        triangular_matmul(
            &mut multipliers,
            Rectangular,
            Accum::Replace,
            below,
            Rectangular,
            &root,
            TriangularLower,
            1.0,
            threads,
        );

        let product = self.later_entries_times(node.below, multipliers.as_ref());
        let panel =
            MatMut::from_column_major_slice_mut(&mut self.entries.values[values], height, width);
        let (mut diagonal_block, mut below) = panel.split_at_row_mut(width);
        let lower = TriangularLower;
        let upper = TriangularUpper;
        triangular_matmul(
            &mut diagonal_block,
            lower,
            Accum::Replace,
            root.transpose(),
            upper,
            &root,
            lower,
            1.0,
            threads,
        );

        triangular_matmul(
            &mut diagonal_block,
            lower,
            Accum::Add,
            multipliers.transpose(),
            Rectangular,
            &product,
            Rectangular,
            1.0,
            threads,
        );
        below.copy_from(-product);
    }

    /// Z_SS·U, gathering the lower triangle of Z_SS a strip of columns at a time.
    fn later_entries_times(&self, rows: &[u32], u: MatRef<f64>) -> Mat<f64> {
        const STRIP: usize = 256;
        let mut product = Mat::zeros(rows.len(), u.ncols());
        let mut positions = vec![0; rows.len()];
        let mut placed_for = u32::MAX;
        for strip in super::ranges(rows.len(), STRIP) {
            let mut part = Mat::zeros(rows.len() - strip.start, strip.len());
            for j in strip.clone() {
                let owner = self.owner[rows[j] as usize];
                let node = self.entries.supernode(owner as usize);
                if placed_for != owner {
                    placed_for = owner;
                    for i in j..rows.len() {
                        positions[i] = position(&node, rows[i]).expect("the pattern is closed");
                    }
                }

                let column =
                    &self.entries.values[node.values.start + positions[j] * node.height()..];
                let gathered = &mut part.col_as_slice_mut(j - strip.start)[j - strip.start..];
                for (entry, &position) in gathered.iter_mut().zip(&positions[j..]) {
                    *entry = column[position];
                }
                // The diagonal is met twice below: once in the strip and once in its transpose.
                gathered[0] /= 2.0;
            }

            let threads = threads_for(part.nrows() * part.ncols() * u.ncols());
            matmul(
                product.get_mut(strip.start.., ..),
                Accum::Add,
                &part,
                u.get(strip.clone(), ..),
                1.0,
                threads,
            );

            matmul(
                product.get_mut(strip.clone(), ..),
                Accum::Add,
                part.transpose(),
                u.get(strip.start.., ..),
                1.0,
                threads,
            );
        }

        product
    }

    /// Entry (i, j) of the inverse. The factored matrix must have had a position for it.
    pub fn get(&self, i: usize, j: usize) -> f64 {
        let a = self.position[i];
        let b = self.position[j];
        let node = self
            .entries
            .supernode(self.owner[a.min(b) as usize] as usize);
        let row = position(&node, a.max(b)).expect("an entry on the matrix's pattern");
        self.entries.values
            [node.values.start + (a.min(b) as usize - node.columns.start) * node.height() + row]
    }
}

/// Where a row lies in a supernode's panel.
fn position(node: &Supernode, row: u32) -> Option<usize> {
    if (row as usize) < node.columns.end {
        Some(row as usize - node.columns.start)
    } else {
        node.below
            .binary_search(&row)
            .ok()
            .map(|at| node.columns.len() + at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::dense::inverse;
    use crate::numerics::sparse::factorise;
    use crate::numerics::sparse::tests::{from_dense, random_definite};

    #[test]
    fn every_entry_on_the_pattern_equals_the_dense_inverse() {
        for (size, density) in [(1, 0.0), (8, 0.0), (200, 0.008), (200, 0.02), (700, 0.008)] {
            let dense = random_definite(size, density, 5);
            let matrix = from_dense(&dense);
            let expected = inverse(&dense).unwrap();
            let selected =
                SelectedInverse::new(factorise(&matrix).unwrap().unwrap(), &Progress::default())
                    .unwrap();
            for (_, (i, j)) in matrix.iter() {
                assert!(
                    (selected.get(i, j) - expected[(i, j)]).abs() < 1e-10,
                    "entry {i}, {j} of {size}"
                );
            }
        }
    }
}
