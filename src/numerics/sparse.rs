//! Sparse symmetric matrices: assembled with sprs, ordered (AMD) and factored by faer, and solved here for
//! right-hand sides stored row by row.

use std::ops::Range;

use faer::Side;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};

use super::dense::DEPENDENT;
use super::matrix::Matrix;
use super::vector::{add_row, add_scaled};
use super::{threads_for, with_width};
use crate::problem::{Code, Problem, Result};

/// Compressed rows. A symmetric matrix that is to be factored needs only its lower triangle.
pub type Sparse = sprs::CsMat<f64>;
pub type Triplets = sprs::TriMat<f64>;

pub fn times(matrix: &Sparse, v: &Matrix) -> Matrix {
    #[inline(always)]
    fn rows(width: usize, matrix: &Sparse, v: &[f64], out: &mut [f64]) {
        for (row, out) in matrix.outer_iterator().zip(out.chunks_exact_mut(width)) {
            row.iter().for_each(|(j, &value)| add_scaled(out, value, &v[j * width..j * width + width]));
        }
    }
    let mut out = Matrix::zeros(matrix.rows(), v.cols());
    with_width!(v.cols(), rows(matrix, v.data(), out.data_mut()));
    out
}

/// Builds a square matrix a row at a time, with rising columns. Zeros that are given keep their places.
pub struct Rows {
    starts: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
}

impl Rows {
    pub fn with_capacity(entries: usize) -> Self {
        Self { starts: vec![0], columns: Vec::with_capacity(entries), values: Vec::with_capacity(entries) }
    }

    pub fn push(&mut self, row: impl Iterator<Item = (usize, f64)>) {
        for (column, value) in row {
            self.columns.push(column);
            self.values.push(value);
        }
        self.starts.push(self.columns.len());
    }

    pub fn entries(&self) -> usize {
        self.values.len()
    }

    pub fn finish(self) -> Sparse {
        let size = self.starts.len() - 1;
        Sparse::new((size, size), self.starts, self.columns, self.values)
    }
}

/// Unlike sprs's own sum, this keeps zeros, so that the pattern does not depend on the values.
pub fn sum(a: &Sparse, b: &Sparse) -> Sparse {
    use sprs::vec::{NnzEither, SparseIterTools};
    let mut rows = Rows::with_capacity(a.nnz() + b.nnz());
    for (a, b) in a.outer_iterator().zip(b.outer_iterator()) {
        rows.push(a.iter().nnz_or_zip(b.iter()).map(|entry| match entry {
            NnzEither::Both((column, a, b)) => (column, a + b),
            NnzEither::Left((column, &value)) | NnzEither::Right((column, &value)) => (column, value),
        }));
    }
    rows.finish()
}

/// The rows of a lower triangle, read as the columns of an upper one.
fn structure(matrix: &Sparse) -> SymbolicSparseColMatRef<'_, usize> {
    let starts = matrix.indptr().into_raw_storage();
    SymbolicSparseColMatRef::new_checked(matrix.rows(), matrix.rows(), starts, None, matrix.indices())
}

/// The ordering and the pattern of a factor, which tell its cost before any number is computed.
pub struct Analysis(SymbolicCholesky<usize>);

impl Analysis {
    pub fn new(matrix: &Sparse) -> Result<Self> {
        let parameters = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            // Few padding zeros: the factors are solved with far more often than they are made.
            supernodal_params: SymbolicSupernodalParams { relax: Some(&[(usize::MAX, 0.05)]) },
            ..Default::default()
        };
        factorize_symbolic_cholesky(structure(matrix), Side::Upper, SymmetricOrdering::Amd, parameters)
            .map(Self)
            .map_err(|error| Problem::new(Code::NotEnoughMemory, format!("ordering a sparse matrix failed: {error}")))
    }

    /// faer keeps a diagonal matrix, which has no elimination to do, in its simplicial form.
    fn supernodes(&self) -> Option<&SymbolicSupernodalCholesky<usize>> {
        match self.0.raw() {
            SymbolicCholeskyRaw::Supernodal(supernodes) => Some(supernodes),
            SymbolicCholeskyRaw::Simplicial(_) => None,
        }
    }

    pub fn bytes(&self) -> u64 {
        8 * self.0.len_val() as u64
    }

    /// The factor, and the work space of its numeric step.
    pub fn bytes_to_factor(&self) -> u64 {
        let scratch = self.0.factorize_numeric_ldlt_scratch::<f64>(faer::Par::Seq, Default::default());
        self.bytes() + scratch.size_bytes() as u64
    }

    /// Multiplications in the numeric step.
    pub fn work(&self) -> f64 {
        let Some(nodes) = self.supernodes() else { return 0.0 };
        let node_work = |s: usize| {
            let width = (nodes.supernode_end()[s] - nodes.supernode_begin()[s]) as f64;
            let below = nodes.supernode(s).pattern().len() as f64;
            ((width + below).powi(3) - below.powi(3)) / 6.0
        };
        (0..nodes.n_supernodes()).map(node_work).sum()
    }

    /// A large factor often follows another that was just dropped, and the two must not add up.
    fn space_for_values(&self) -> Vec<f64> {
        const LARGE_BYTES: u64 = 50_000_000;
        if self.bytes() > LARGE_BYTES {
            crate::machine::release_freed_memory();
        }
        vec![0.0; self.0.len_val()]
    }

    /// `None` where the matrix is not positive definite.
    pub fn factor(&self, matrix: &Sparse) -> Option<Factor> {
        let (threads, mut values) = (threads_for(self.work() as usize / 64), self.space_for_values());
        let mut scratch = MemBuffer::new(self.0.factorize_numeric_llt_scratch::<f64>(threads, Default::default()));
        let (input, stack) = (SparseColMatRef::new(structure(matrix), matrix.data()), MemStack::new(&mut scratch));
        self.0
            .factorize_numeric_llt(
                &mut values,
                input,
                Side::Upper,
                Default::default(),
                threads,
                stack,
                Default::default(),
            )
            .ok()?;
        Some(self.with_values(values))
    }

    /// D of LDL', with a huge pivot in place of each that vanishes: that takes its column out of the elimination.
    /// (faer's LL' can replace pivots too, but does not store the replacement.)
    fn pivots(&self, matrix: &Sparse) -> Option<Vec<f64>> {
        let (threads, mut values, signs) =
            (threads_for(self.work() as usize / 64), self.space_for_values(), vec![1; matrix.rows()]);
        let rule = LdltRegularization {
            dynamic_regularization_signs: Some(&signs),
            dynamic_regularization_delta: 1e100,
            dynamic_regularization_epsilon: DEPENDENT,
        };
        let mut scratch = MemBuffer::new(self.0.factorize_numeric_ldlt_scratch::<f64>(threads, Default::default()));
        let (input, stack) = (SparseColMatRef::new(structure(matrix), matrix.data()), MemStack::new(&mut scratch));
        self.0
            .factorize_numeric_ldlt(&mut values, input, Side::Upper, rule, threads, stack, Default::default())
            .ok()?;
        Some(self.with_values(values).diagonal())
    }

    fn with_values(&self, values: Vec<f64>) -> Factor {
        let size = self.0.nrows();
        let narrow = |indices: &[usize]| indices.iter().map(|&i| i as u32).collect::<Vec<u32>>();
        let order = self.0.perm().map_or_else(|| (0..size as u32).collect(), |order| narrow(order.arrays().0));
        let (mut first_column, mut below_start, mut value_start, mut below) = (vec![0], vec![0], vec![0], Vec::new());
        match self.supernodes() {
            Some(nodes) => {
                first_column.extend(narrow(nodes.supernode_end()));
                below_start = nodes.col_ptr_for_row_idx().to_vec();
                value_start = nodes.col_ptr_for_val().to_vec();
                below = narrow(nodes.row_idx());
            }
            None => {
                assert_eq!(values.len(), size, "only a diagonal matrix has no supernodes");
                first_column.extend(1..=size as u32);
                below_start.resize(size + 1, 0);
                value_start.extend(1..=size);
            }
        }
        Factor { order, first_column, below_start, below, value_start, values }
    }
}

/// For each column of a semidefinite matrix, whether it adds to the rank of those eliminated before it.
pub fn independent_columns(matrix: &Sparse) -> Result<Vec<bool>> {
    let scale: Vec<f64> =
        matrix.diag().to_dense().iter().map(|&d| if d > 0.0 { d.sqrt().recip() } else { 0.0 }).collect();
    let mut scaled = Triplets::new(matrix.shape());
    matrix.iter().for_each(|(value, (i, j))| scaled.add_triplet(i, j, value * scale[i] * scale[j]));
    (0..matrix.rows()).for_each(|i| scaled.add_triplet(i, i, 0.0));
    let scaled = scaled.to_csr();
    let pivots = Analysis::new(&scaled)?
        .pivots(&scaled)
        .ok_or_else(|| Problem::data("a cross product overflowed: check the covariates"))?;
    Ok(pivots.into_iter().map(|pivot| pivot < 2.0).collect())
}

/// L with LL' equal to the permuted matrix. Columns with one pattern form a supernode: a dense column-major panel
/// of their own rows followed by the rows `below`.
pub struct Factor {
    /// The original index at each position of the elimination.
    pub order: Vec<u32>,
    pub first_column: Vec<u32>,
    pub below_start: Vec<usize>,
    pub below: Vec<u32>,
    pub value_start: Vec<usize>,
    pub values: Vec<f64>,
}

pub(super) struct Supernode<'a> {
    pub columns: Range<usize>,
    pub below: &'a [u32],
    pub values: Range<usize>,
}

impl Supernode<'_> {
    pub fn height(&self) -> usize {
        self.columns.len() + self.below.len()
    }
}

impl Factor {
    pub fn new(matrix: &Sparse) -> Result<Option<Self>> {
        Ok(Analysis::new(matrix)?.factor(matrix))
    }

    pub fn entries(&self) -> usize {
        self.values.len()
    }

    pub(super) fn supernode_count(&self) -> usize {
        self.first_column.len() - 1
    }

    #[inline(always)]
    pub(super) fn supernode(&self, s: usize) -> Supernode<'_> {
        Supernode {
            columns: self.first_column[s] as usize..self.first_column[s + 1] as usize,
            below: &self.below[self.below_start[s]..self.below_start[s + 1]],
            values: self.value_start[s]..self.value_start[s + 1],
        }
    }

    /// The stored diagonal, in the matrix's own order.
    pub(super) fn diagonal(&self) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.order.len()];
        for node in (0..self.supernode_count()).map(|s| self.supernode(s)) {
            for (j, column) in node.columns.clone().enumerate() {
                diagonal[self.order[column] as usize] = self.values[node.values.start + j * node.height() + j];
            }
        }
        diagonal
    }

    pub fn log_determinant(&self) -> f64 {
        2.0 * self.diagonal().iter().map(|pivot| pivot.ln()).sum::<f64>()
    }

    pub fn solve(&self, b: &Matrix) -> Matrix {
        let mut x = b.gather(&self.order);
        with_width!(b.cols(), substitute(self, x.data_mut()));
        x.scatter(&self.order, b.rows())
    }
}

#[inline(always)]
fn substitute(width: usize, factor: &Factor, x: &mut [f64]) {
    // The rows of one supernode are copied together, so that the inner loops run over contiguous memory.
    let mut local = Vec::new();
    let nodes = 0..factor.supernode_count();
    for (s, forward) in nodes.clone().map(|s| (s, true)).chain(nodes.rev().map(|s| (s, false))) {
        let node = factor.supernode(s);
        let panel = &factor.values[node.values.clone()];
        if node.columns.len() == 1 {
            let own = node.columns.start;
            let divide = |x: &mut [f64]| x[own * width..][..width].iter_mut().for_each(|value| *value /= panel[0]);
            let entries = node.below.iter().zip(&panel[1..]);
            if forward {
                divide(x);
                for (&row, value) in entries {
                    add_row(x, width, row as usize, -value, own);
                }
            } else {
                for (&row, value) in entries {
                    add_row(x, width, own, -value, row as usize);
                }
                divide(x);
            }
            continue;
        }
        let rows = || node.columns.clone().chain(node.below.iter().map(|&row| row as usize));
        local.clear();
        for row in rows() {
            local.extend_from_slice(&x[row * width..row * width + width]);
        }
        let count = node.columns.len();
        for j in (0..count).map(|j| if forward { j } else { count - 1 - j }) {
            let column = &panel[j * node.height() + j..(j + 1) * node.height()];
            let (own, rest) = local[j * width..].split_at_mut(width);
            if !forward && width == 1 {
                own[0] -= super::vector::dot(&column[1..], rest);
            } else if !forward {
                rest.chunks_exact(width).zip(&column[1..]).for_each(|(row, value)| add_scaled(own, -value, row));
            }
            own.iter_mut().for_each(|value| *value /= column[0]);
            if forward {
                rest.chunks_exact_mut(width).zip(&column[1..]).for_each(|(row, value)| add_scaled(row, -value, own));
            }
        }
        for (row, new) in rows().zip(local.chunks_exact(width)) {
            x[row * width..][..width].copy_from_slice(new);
        }
    }
}

#[cfg(test)]
pub mod tests {
    use rand::RngExt;

    use super::*;
    use crate::numerics::dense::{Cholesky, inverse};
    use crate::numerics::{normal, seeded};

    pub fn from_dense(dense: &Matrix) -> Sparse {
        let mut entries = Triplets::new((dense.rows(), dense.cols()));
        for (i, j) in (0..dense.rows()).flat_map(|i| (0..=i).map(move |j| (i, j))).filter(|&at| dense[at] != 0.0) {
            entries.add_triplet(i, j, dense[(i, j)]);
        }
        entries.to_csr()
    }

    pub fn random_definite(size: usize, density: f64, seed: u64) -> Matrix {
        let mut random = seeded(seed);
        let root =
            Matrix::from_fn(size, size, |_, _| if random.random_bool(density) { normal(&mut random) } else { 0.0 });
        root.transposed_times(&root).plus_diagonal(|_| 0.5)
    }

    #[test]
    fn solves_and_determinants_equal_the_dense_ones() {
        for (size, density, width) in
            [(0, 0.0, 1), (1, 0.0, 1), (9, 0.0, 2), (150, 0.01, 1), (150, 0.02, 3), (90, 0.3, 7)]
        {
            let dense = random_definite(size, density, size as u64);
            let factor = Factor::new(&from_dense(&dense)).unwrap().unwrap();
            let b = Matrix::random(size, width, &mut seeded(3));
            factor.solve(&b).assert_close(&inverse(&dense).unwrap().times(&b), 1e-10);
            assert!((factor.log_determinant() - Cholesky::new(dense).unwrap().log_determinant()).abs() < 1e-9);
        }
    }

    #[test]
    fn the_rank_is_found_in_large_dense_supernodes_too() {
        let root =
            Matrix::from_fn(400, 300, |i, j| f64::from(j == i % 150 || j == 150 + i % 100 || j == 250 + i * i % 50));
        let mixed = root.transposed_times(&root).plus(1.0, &Matrix::from_fn(300, 300, |_, _| 1.0));
        let rank = crate::numerics::dense::eigen(&mixed).0.iter().filter(|&&value| value > 1e-8).count();
        assert_eq!(independent_columns(&from_dense(&mixed)).unwrap().iter().filter(|&&kept| kept).count(), rank);
    }

    #[test]
    fn two_crossed_classes_and_an_empty_level_lose_two_columns() {
        let design = Matrix::from_fn(200, 13, |i, j| f64::from(j == i % 7 || j == 7 + i % 5));
        let independent = independent_columns(&from_dense(&design.transposed_times(&design))).unwrap();
        assert_eq!(independent.iter().filter(|&&kept| kept).count(), 11);
        assert!(!independent[12]);
    }
}
