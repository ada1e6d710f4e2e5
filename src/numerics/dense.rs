//! Factors and eigenvalues of dense symmetric matrices, through faer.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{
    LltRegularization, cholesky_in_place, cholesky_in_place_scratch,
};
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Accum, MatRef, Side};

use rayon::prelude::*;

use super::matrix::Matrix;
use super::{ranges, threads_for};

/// A pivot below this share of its diagonal entry is rounding error: its column depends on the
/// earlier ones.
pub const DEPENDENT: f64 = 1e-9;

/// L with LL' equal to the matrix, kept in the matrix's own memory, column by column.
#[derive(Clone)]
pub struct Cholesky(pub Matrix);

impl Cholesky {
    /// `None` where the matrix is not positive definite, or only by rounding.
    pub fn new(mut matrix: Matrix) -> Option<Self> {
        let size = matrix.rows();
        let diagonal = matrix.diagonal();
        let threads = threads_for(size.pow(3) / 6);
        let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(
            size,
            threads,
            Default::default(),
        ));

        let columns = matrix.view_mut().transpose_mut();
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(
            columns,
            LltRegularization::default(),
            threads,
            stack,
            Default::default(),
        )
        .ok()?;

        (0..size)
            .all(|i| matrix[(i, i)].powi(2) > 1e-12 * diagonal[i])
            .then_some(Self(matrix))
    }

    pub fn size(&self) -> usize {
        self.0.rows()
    }

    /// Only the lower triangle of the view belongs to L.
    pub fn view(&self) -> MatRef<'_, f64> {
        self.0.view().transpose()
    }

    pub fn lower(&self) -> Matrix {
        Matrix::from_fn(self.size(), self.size(), |i, j| {
            if j <= i { self.0[(j, i)] } else { 0.0 }
        })
    }

    /// L⁻¹·b.
    pub fn forward(&self, mut b: Matrix) -> Matrix {
        let threads = threads_for(self.size() * b.data().len());
        solve_lower_triangular_in_place(self.view(), b.view_mut(), threads);
        b
    }

    pub fn solve(&self, b: Matrix) -> Matrix {
        let mut b = self.forward(b);
        let threads = threads_for(self.size() * b.data().len());
        solve_upper_triangular_in_place(self.view().transpose(), b.view_mut(), threads);
        b
    }

    pub fn log_determinant(&self) -> f64 {
        2.0 * self
            .0
            .diagonal()
            .iter()
            .map(|pivot| pivot.ln())
            .sum::<f64>()
    }

    /// The inverse of the factored matrix; for a while this holds two matrices of its size.
    pub fn into_inverse(self) -> Matrix {
        use BlockStructure::{TriangularLower, TriangularUpper};
        let threads = threads_for(self.size().pow(3) / 6);
        let mut root = Matrix::zeros(self.size(), self.size());
        invert_lower_triangular(root.view_mut().transpose_mut(), self.view(), threads);

        let mut inverse = self.0;
        let upper = root.view();
        let out = inverse.view_mut().transpose_mut();
        matmul(
            out,
            TriangularLower,
            Accum::Replace,
            upper,
            TriangularUpper,
            upper.transpose(),
            TriangularLower,
            1.0,
            threads,
        );
        inverse.mirror(|_, upper| upper);
        inverse
    }
}

pub fn inverse(matrix: &Matrix) -> Option<Matrix> {
    Cholesky::new(matrix.clone()).map(Cholesky::into_inverse)
}

/// The inverse of the rows and columns in `kept`, with zeros in all the others.
pub fn partial_inverse(matrix: &Matrix, kept: &[usize]) -> Option<Matrix> {
    let part = inverse(&matrix.submatrix(kept, kept))?;
    let mut whole = Matrix::zeros(matrix.rows(), matrix.rows());
    for (i, &row) in kept.iter().enumerate() {
        for (j, &col) in kept.iter().enumerate() {
            whole[(row, col)] = part[(i, j)];
        }
    }
    Some(whole)
}

/// Adds rows'·rows to the upper triangle of `sum`.
pub fn add_cross_product(sum: &mut Matrix, rows: &Matrix) {
    use BlockStructure::{Rectangular, TriangularLower};
    let threads = threads_for(sum.data().len() * rows.rows());
    let rows = rows.view();
    let out = sum.view_mut().transpose_mut();
    matmul(
        out,
        TriangularLower,
        Accum::Add,
        rows.transpose(),
        Rectangular,
        rows,
        Rectangular,
        1.0,
        threads,
    );
}

/// M'·M for a matrix with so many columns, which comes in so many parts of rows. Only a few of them
/// are in memory at a time.
pub fn sum_of_cross_products(
    columns: usize,
    parts: usize,
    part: impl Fn(usize) -> Matrix + Sync,
) -> Matrix {
    const TOGETHER: usize = 16;

    let mut sum = Matrix::zeros(columns, columns);
    for lot in ranges(parts, TOGETHER) {
        for rows in lot.into_par_iter().map(&part).collect::<Vec<_>>() {
            add_cross_product(&mut sum, &rows);
        }
    }
    sum.mirror(|_, upper| upper);
    sum
}

/// Columns that span a semidefinite matrix. `scale` is the size against which each pivot is judged
/// to be rounding error. Of columns that depend on each other, the one with the largest scale is
/// left out.
pub fn independent_columns(matrix: &Matrix, scale: &[f64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..scale.len()).filter(|&i| scale[i] > 0.0).collect();
    // Single precision makes near ties equal, so that rounding does not decide them.
    order.sort_by(|&a, &b| (scale[a] as f32).total_cmp(&(scale[b] as f32)));
    let mut rest = matrix.clone();
    order.retain(|&pivot| {
        let row = rest.row(pivot).to_vec();
        let independent = row[pivot] > DEPENDENT * scale[pivot];
        if independent {
            for i in 0..rest.rows() {
                super::vector::add_scaled(rest.row_mut(i), -row[i] / row[pivot], &row);
            }
        }
        independent
    });
    order.sort_unstable();
    order
}

pub struct Eigen {
    /// From the largest down.
    pub values: Vec<f64>,
    /// A column for each.
    pub vectors: Matrix,
}

pub fn eigen(matrix: &Matrix) -> Eigen {
    let size = matrix.rows();
    let found = matrix
        .view()
        .self_adjoint_eigen(Side::Lower)
        .expect("a finite symmetric matrix has eigenvalues");
    let values = (0..size).rev().map(|i| found.S()[i]).collect();
    let vectors = Matrix::from_fn(size, size, |i, j| found.U()[(i, size - 1 - j)]);
    Eigen { values, vectors }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::seeded;

    #[test]
    fn inverse_solve_and_eigen_agree_with_the_matrix() {
        let root = Matrix::random(90, 70, &mut seeded(1));
        let matrix = root.transposed_times(&root);
        inverse(&matrix)
            .unwrap()
            .times(&matrix)
            .assert_close(&Matrix::identity(70), 1e-10);

        let factor = Cholesky::new(matrix.clone()).unwrap();
        factor
            .solve(matrix.clone())
            .assert_close(&Matrix::identity(70), 1e-10);

        let Eigen { values, vectors } = eigen(&matrix);
        assert!(
            (values.iter().map(|value| value.ln()).sum::<f64>() - factor.log_determinant()).abs()
                < 1e-9
        );
        vectors
            .times(&vectors.transposed().scale_rows(|i| values[i]))
            .assert_close(&matrix, 1e-12);
    }

    #[test]
    fn a_singular_matrix_has_no_factor_and_fewer_independent_columns() {
        let root = Matrix::random(4, 7, &mut seeded(2));
        let matrix = root.transposed_times(&root);
        assert!(Cholesky::new(matrix.clone()).is_none());
        assert_eq!(independent_columns(&matrix, &matrix.diagonal()).len(), 4);
    }
}
