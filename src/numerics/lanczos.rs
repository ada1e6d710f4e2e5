//! What the Lanczos process tells about a spectrum: its ends, and how many eigenvalues carry most
//! of the trace.

use super::dense::{Eigen, eigen};
use super::matrix::Matrix;
use super::vector::{blend, dot};
use super::{normal, seeded};
use crate::problem::Result;

/// The Lanczos matrix, built from the coefficients of conjugate gradients.
#[derive(Default)]
pub struct Tridiagonal {
    diagonal: Vec<f64>,
    /// The square of the entry to the left of each diagonal one.
    squared_off_diagonal: Vec<f64>,
    last_alpha: f64,
}

impl Tridiagonal {
    pub fn push_cg_step(&mut self, alpha: f64, beta: f64) {
        let carried = if self.diagonal.is_empty() {
            0.0
        } else {
            1.0 / self.last_alpha
        };
        self.diagonal.push(1.0 / alpha + beta * carried);
        self.squared_off_diagonal.push(beta * carried * carried);
        self.last_alpha = alpha;
    }

    /// The eigenvalue of the given rank, from the smallest, by bisection on a Sturm sequence.
    pub fn eigenvalue(&self, rank: usize) -> Option<f64> {
        self.diagonal.get(rank)?;
        let trace: f64 = self.diagonal.iter().sum();
        let mut low = trace * 1e-20;
        let mut high = trace * 1.01;
        while high > low * (1.0 + 1e-8) {
            let middle = low.sqrt() * high.sqrt();
            let mut pivot = 1.0;
            let mut below = 0;
            for (entry, square) in self.diagonal.iter().zip(&self.squared_off_diagonal) {
                pivot = entry - middle - square / pivot;
                below += usize::from(pivot < 0.0);
            }
            if below > rank {
                high = middle
            } else {
                low = middle
            }
        }

        Some(high)
    }
}

/// How many of the largest eigenvalues make up `share` of their sum. Each comes with the number of
/// times it counts.
pub fn count_explaining(mut spectrum: Vec<(f64, f64)>, share: f64) -> usize {
    spectrum.sort_by(|a, b| b.0.total_cmp(&a.0));
    let largest = spectrum.first().map_or(0.0, |first| first.0);
    spectrum.retain(|(value, _)| *value > 1e-11 * largest);
    let mut wanted = share
        * spectrum
            .iter()
            .map(|(value, times)| value * times)
            .sum::<f64>();

    let mut count = 0.0;
    for (value, times) in spectrum {
        if share < 1.0 && value * times >= wanted {
            return (count + wanted / value).ceil() as usize;
        }
        wanted -= value * times;
        count += times;
    }
    count.round() as usize
}

/// Approximate eigenvalues with their multiplicities, by stochastic Lanczos quadrature: the matrix
/// is only multiplied.
pub fn sampled_spectrum(
    size: usize,
    times: impl Fn(&Matrix) -> Result<Matrix>,
) -> Result<Vec<(f64, f64)>> {
    const PROBES: usize = 6;
    let mut random = seeded(1);
    let mut spectrum = Vec::new();
    for probe in 0..PROBES {
        // Runs of different lengths put their nodes in different places, which smooths the pooled
        // spectrum.
        let steps = size.min(80 + 12 * probe);
        let mut next = Matrix::from_fn(size, 1, |_, _| normal(&mut random));
        let mut basis = Vec::<Matrix>::new();
        let mut lanczos = Matrix::zeros(steps, steps);
        for step in 0..steps {
            let length = dot(next.data(), next.data()).sqrt();
            if step > 0 {
                if length <= 1e-10 * lanczos[(0, 0)] {
                    break;
                }
                lanczos[(step, step - 1)] = length;
            }
            basis.push(next.scaled(1.0 / length));
            next = times(&basis[step])?;
            lanczos[(step, step)] = dot(next.data(), basis[step].data());
            for earlier in basis.iter().rev() {
                let overlap = dot(next.data(), earlier.data());
                blend(next.data_mut(), 1.0, -overlap, earlier.data());
            }
        }

        let Eigen { values, vectors } = eigen(&lanczos);
        let shares = vectors
            .row(0)
            .iter()
            .map(|first| first * first * size as f64 / PROBES as f64);
        spectrum.extend(values.into_iter().zip(shares));
    }

    Ok(spectrum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sampled_count_is_near_the_exact_one() {
        let values: Vec<f64> = (0..3000)
            .map(|i| 100.0 / (10.0 + i as f64).powf(1.3))
            .collect();
        let exact =
            count_explaining(values.iter().map(|&value| (value, 1.0)).collect(), 0.98) as f64;
        let sampled = count_explaining(
            sampled_spectrum(3000, |v| Ok(v.clone().scale_rows(|i| values[i]))).unwrap(),
            0.98,
        ) as f64;
        assert!(
            (sampled / exact - 1.0).abs() < 0.05,
            "{sampled} against {exact}"
        );
    }

    #[test]
    fn the_whole_share_counts_every_eigenvalue_that_is_not_zero() {
        let spectrum = vec![(6.0, 1.0), (3.0, 1.0), (1.0, 1.0), (1e-15, 1.0)];
        assert_eq!(count_explaining(spectrum.clone(), 1.0), 3);
        assert_eq!(count_explaining(spectrum, 0.7), 2);
    }
}
