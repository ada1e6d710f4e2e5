//! The errors that many animals share: of the mean, of a breed, of the trend, of a large family.
//!
//! The seven steps see each animal with its near relatives, and miss these. For any sums B of the
//! values, the error covariance C is that given the sums, plus C·B(B'C·B + εI)⁻¹B'C, where ε is the
//! variance with which they are given. The second part takes a solve for each sum. So the steps are
//! asked only for the first, with the leading axes of the relationships as B.

use crate::numerics::dense::{Cholesky, Eigen, eigen};
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_scaled;
use crate::numerics::{normal, ranges, seeded};
use crate::problem::{Code, Problem, Result};

/// ε, for sums whose own variance is 1. One that the records give more closely needs no correction.
const SLACK: f64 = 0.01;
/// Products with the relationships; the axes need not be exact.
const PASSES: usize = 4;

pub struct Axes {
    /// The nodes that they weigh.
    pub nodes: Vec<u32>,
    /// A column for each. Their sums are uncorrelated, and have a variance of 1.
    pub weights: Matrix,
    /// The nodes' mean relationship.
    pub variance_of_mean: f64,
}

/// Given some sums, each as weights on the axes' nodes, the covariances of their errors with those
/// of some values.
pub type Covariances<'a> = &'a dyn Fn(Vec<Matrix>) -> Result<Vec<Matrix>>;

/// A model whose errors are split.
pub struct Errors<'a> {
    pub covariances: Covariances<'a>,
    /// The values of each row.
    pub width: usize,
    /// The axes' nodes among the rows.
    pub rows: &'a [u32],
    /// Sums that are best solved for together.
    pub lot: usize,
}

/// Combinations of the columns that are orthonormal where `image` is the metric times them.
fn orthonormal(columns: &Matrix, image: &Matrix) -> Matrix {
    let Eigen { values, vectors } = eigen(&columns.transposed_times(image));
    let rank = values
        .iter()
        .filter(|&&value| value > 1e-10 * values[0].abs())
        .count();
    columns.times(&Matrix::from_fn(values.len(), rank, |i, j| {
        vectors[(i, j)] / values[j].sqrt()
    }))
}

impl Axes {
    /// The mean, and the leading eigenvectors of the nodes' relationships about it.
    pub fn new(
        nodes: Vec<u32>,
        count: usize,
        relationships_times: &dyn Fn(&Matrix) -> Result<Matrix>,
    ) -> Result<Self> {
        let size = nodes.len();
        let mut random = seeded(1);
        let mut columns = Matrix::from_fn(size, count.min(size), |_, _| normal(&mut random));
        for _ in 0..PASSES {
            if columns.cols() == 0 {
                break;
            }
            let mut image = relationships_times(&columns)?;
            let means =
                Vec::from_iter(image.column_sums().into_iter().map(|sum| sum / size as f64));
            for row in 0..size {
                add_scaled(image.row_mut(row), -1.0, &means);
            }

            columns = orthonormal(&image, &image);
        }

        let with_mean = Matrix::from_fn(size, columns.cols() + 1, |i, j| {
            if j == 0 {
                (size as f64).sqrt().recip()
            } else {
                columns[(i, j - 1)]
            }
        });
        let image = relationships_times(&with_mean)?;
        Ok(Self {
            nodes,
            weights: orthonormal(&with_mean, &image),
            variance_of_mean: image.column_sums()[0] / (size as f64).powf(1.5),
        })
    }

    /// Gives `take` columns f, each as a matrix of rows × values, for which Σ ff' is the part of
    /// the errors that the sums explain. There is a sum for each axis and value.
    ///
    /// This is Cholesky's method by blocks of columns, with each lot of sums made independent of
    /// the earlier ones before it is solved for. So no solution needs to be kept.
    pub fn explain(&self, errors: &Errors, take: &mut dyn FnMut(&Matrix)) -> Result<()> {
        let size = self.weights.cols() * errors.width;
        // A row for each independent sum: its weights on the sums, and its covariances with them.
        let mut independent = Matrix::zeros(size, size);
        let mut covariances = Matrix::zeros(size, size);

        for lot in ranges(size, errors.lot) {
            let earlier = covariances
                .col_range(lot.clone())
                .transposed_times(&independent);
            let sums = Matrix::identity(size)
                .row_range(lot.clone())
                .plus(-1.0, &earlier);
            let on_nodes = |at: usize| {
                self.weights
                    .times(&Matrix::from_slice(sums.row(at), errors.width))
            };
            let solved = (errors.covariances)((0..lot.len()).map(on_nodes).collect())?;

            let on_axes = |values: &Matrix| {
                self.weights
                    .transposed_times(&values.gather(errors.rows))
                    .into_data()
            };
            let with_sums =
                Matrix::from_rows(&Vec::from_iter(solved.iter().map(on_axes))).plus(SLACK, &sums);
            let mut among = sums.times_transposed(&with_sums);
            among.mirror(|lower, upper| (lower + upper) / 2.0);

            let detail =
                "the errors that animals share could not be solved for; set calibrate to false";
            let factor = Cholesky::new(among)
                .ok_or_else(|| Problem::new(Code::NotPositiveDefinite, detail))?;
            let whitening = factor.forward(Matrix::identity(lot.len()));
            independent.add_block((lot.start, 0), 1.0, &whitening.times(&sums));
            covariances.add_block((lot.start, 0), 1.0, &whitening.times(&with_sums));

            for at in 0..lot.len() {
                let mut column = Matrix::zeros(solved[0].rows(), errors.width);
                for (&share, values) in whitening.row(at)[..=at].iter().zip(&solved) {
                    column = column.plus(share, values);
                }
                take(&column);
            }
        }

        Ok(())
    }

    /// The same where the errors of different values are uncorrelated, so that one solve serves
    /// several of them. They take turns at so many solves for each axis.
    pub fn explain_apart(
        &self,
        errors: &Errors,
        solves: usize,
        take: &mut dyn FnMut(&Matrix),
    ) -> Result<()> {
        let axes = self.weights.cols();
        for lot in ranges(solves, errors.lot.div_ceil(axes)) {
            let mut sums = Vec::new();
            for solve in lot.clone() {
                let values =
                    Matrix::from_fn(1, errors.width, |_, at| f64::from(at % solves == solve));
                let of_axis = |axis: usize| self.weights.col_range(axis..axis + 1).times(&values);
                sums.extend((0..axes).map(of_axis));
            }

            let solved = (errors.covariances)(sums)?;
            for (solve, by_axis) in lot.zip(solved.chunks(axes)) {
                for value in (solve..errors.width).step_by(solves) {
                    self.explain_value(value, by_axis, errors.rows, take)?;
                }
            }
        }
        Ok(())
    }

    /// `by_axis` has, in the value's column, the covariances with its sum along each axis.
    fn explain_value(
        &self,
        value: usize,
        by_axis: &[Matrix],
        rows: &[u32],
        take: &mut dyn FnMut(&Matrix),
    ) -> Result<()> {
        let own = |covariances: &Matrix| covariances.col_range(value..value + 1);
        // In a single lot the sums are the axes themselves.
        let alone = Errors {
            covariances: &|_| Ok(by_axis.iter().map(own).collect()),
            width: 1,
            rows,
            lot: by_axis.len(),
        };
        let place = Matrix::unit_columns(by_axis[0].cols(), [value].into_iter());
        self.explain(&alone, &mut |column| take(&column.times_transposed(&place)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uncorrelated_values_that_share_solves_are_explained_as_with_solves_of_their_own() {
        const ANIMALS: usize = 40;
        const WIDTH: usize = 5;
        let mut random = seeded(1);
        let mut covariance = || {
            let root = Matrix::random(ANIMALS, ANIMALS, &mut random);
            root.times_transposed(&root).scaled(1.0 / ANIMALS as f64)
        };
        let relationships = covariance();
        let of_values = Vec::from_iter((0..WIDTH).map(|_| covariance()));
        let times = |sum: Matrix| {
            let columns = sum.split_columns(1).into_iter().zip(&of_values);
            Matrix::side_by_side(
                columns
                    .map(|(column, errors)| errors.times(&column))
                    .collect(),
            )
        };

        let rows = Vec::from_iter(0..ANIMALS as u32);
        let axes = Axes::new(rows.clone(), 2, &|v| Ok(relationships.times(v))).unwrap();
        let mean = relationships.data().iter().sum::<f64>() / (ANIMALS * ANIMALS) as f64;
        assert!((axes.variance_of_mean - mean).abs() < 1e-12);

        let errors = Errors {
            covariances: &|sums| Ok(sums.into_iter().map(times).collect()),
            width: WIDTH,
            rows: &rows,
            lot: 4,
        };
        let mut apart = Vec::new();
        let mut together = Vec::new();
        axes.explain_apart(&errors, 3, &mut |column| apart.push(column.data().to_vec()))
            .unwrap();
        axes.explain(&errors, &mut |column| together.push(column.data().to_vec()))
            .unwrap();

        let explained = |columns: &[Vec<f64>]| {
            let columns = Matrix::from_rows(columns);
            columns.transposed_times(&columns)
        };
        explained(&apart).assert_close(&explained(&together), 1e-10);
    }
}
