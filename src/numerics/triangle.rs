//! The inverse of a Cholesky factor in single precision, for quadratic forms: v'C⁻¹v = ‖L⁻¹v‖².
//!
//! It takes a quarter of the memory of C⁻¹ in double precision, and so a quarter of the time to
//! read.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Accum, Mat, MatRef, Par};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::dense::{Cholesky, sum_of_cross_products};
use super::matrix::Matrix;
use super::{ranges, threads_for};

const PANEL: usize = 256;

#[derive(Serialize, Deserialize)]
pub struct InverseFactor {
    pub size: usize,
    /// Each 256 rows, row by row, as far as the last of them reaches.
    pub panels: Vec<Vec<f32>>,
}

impl InverseFactor {
    pub fn new(factor: &Cholesky) -> Self {
        let panel = |rows: std::ops::Range<usize>| {
            let mut columns =
                Mat::from_fn(rows.end, rows.len(), |i, j| f64::from(i == rows.start + j));
            let upper = factor.view().get(..rows.end, ..rows.end).transpose();
            solve_upper_triangular_in_place(
                upper,
                columns.as_mut(),
                threads_for(rows.end * rows.end * rows.len()),
            );
            (0..rows.len())
                .flat_map(|j| columns.col_as_slice(j).iter().map(|&value| value as f32))
                .collect()
        };

        Self {
            size: factor.size(),
            panels: ranges(factor.size(), PANEL).map(panel).collect(),
        }
    }

    pub fn bytes(&self) -> u64 {
        4 * self.panels.iter().map(Vec::len).sum::<usize>() as u64
    }

    fn as_columns(&self, vectors: &Matrix) -> Mat<f32> {
        Mat::from_fn(self.size, vectors.rows(), |i, j| vectors[(j, i)] as f32)
    }

    /// One panel's rows of L⁻¹·columns.
    fn part(&self, at: usize, columns: &Mat<f32>) -> Mat<f32> {
        let reach = self.size.min((at + 1) * PANEL);
        let panel = &self.panels[at];
        let panel = MatRef::from_row_major_slice(panel, panel.len() / reach, reach);
        let mut part = Mat::zeros(panel.nrows(), columns.ncols());
        let columns = columns.get(..reach, ..);
        matmul(&mut part, Accum::Replace, panel, columns, 1.0, Par::Seq);
        part
    }

    /// v'C⁻¹v for each row v of `vectors`.
    pub fn quadratic_forms(&self, vectors: &Matrix) -> Vec<f64> {
        let count = vectors.rows();
        let columns = self.as_columns(vectors);
        let squares = |at: usize| {
            let part = self.part(at, &columns);
            let square = |j| {
                part.col_as_slice(j)
                    .iter()
                    .map(|&value| f64::from(value).powi(2))
                    .sum()
            };
            (0..count).map(square).collect::<Vec<f64>>()
        };

        let longest_first = (0..self.panels.len()).into_par_iter().rev();
        let parts: Vec<Vec<f64>> = longest_first.with_max_len(1).map(squares).collect();
        (0..count)
            .map(|j| parts.iter().map(|part| part[j]).sum())
            .collect()
    }

    /// v'C⁻¹w for each two rows of `vectors`.
    pub fn bilinear_forms(&self, vectors: &Matrix) -> Matrix {
        let columns = self.as_columns(vectors);
        sum_of_cross_products(vectors.rows(), self.panels.len(), |at| {
            let part = self.part(at, &columns);
            Matrix::from_fn(part.nrows(), part.ncols(), |i, j| part[(i, j)].into())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::seeded;

    #[test]
    fn forms_equal_those_of_the_dense_inverse() {
        let mut random = seeded(7);
        let root = Matrix::random(300, 600, &mut random);
        let vectors = Matrix::random(5, 600, &mut random);
        let factor = Cholesky::new(root.transposed_times(&root).plus_diagonal(|_| 3.0)).unwrap();
        let triangle = InverseFactor::new(&factor);
        let exact = vectors
            .times(&factor.into_inverse())
            .times_transposed(&vectors);
        Matrix::from_column(triangle.quadratic_forms(&vectors))
            .assert_close(&Matrix::from_column(exact.diagonal()), 1e-5);
        triangle.bilinear_forms(&vectors).assert_close(&exact, 1e-5);
    }
}
