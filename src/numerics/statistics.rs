//! Means, spreads and straight lines.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

/// Divides by the number of values: these are whole populations, not samples.
pub fn covariance(x: &[f64], y: &[f64]) -> f64 {
    let x_mean = mean(x);
    let y_mean = mean(y);
    x.iter()
        .zip(y)
        .map(|(x, y)| (x - x_mean) * (y - y_mean))
        .sum::<f64>()
        / x.len().max(1) as f64
}

pub fn standard_deviation(values: &[f64]) -> f64 {
    covariance(values, values).sqrt()
}

/// The value that a share `level` of the values do not exceed.
pub fn quantile(values: &[f64], level: f64) -> f64 {
    let rank = ((level * values.len() as f64).ceil() as usize).clamp(1, values.len()) - 1;
    *values
        .to_vec()
        .select_nth_unstable_by(rank, f64::total_cmp)
        .1
}

/// The largest difference, in standard deviations of `exact`.
pub fn largest_error(values: &[f64], exact: &[f64]) -> f64 {
    let largest = values
        .iter()
        .zip(exact)
        .map(|(a, b)| (a - b).abs())
        .max_by(f64::total_cmp)
        .unwrap_or(0.0);
    if largest == 0.0 {
        0.0
    } else {
        largest / standard_deviation(exact)
    }
}

/// How one set of values follows another: the regression of y on x. What needs a spread is null without one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Agreement {
    pub correlation: Option<f64>,
    pub slope: Option<f64>,
    pub intercept: Option<f64>,
    pub mean_squared_difference: f64,
}

impl Agreement {
    pub fn new(x: &[f64], y: &[f64]) -> Self {
        let finite = |value: f64| value.is_finite().then_some(value);
        let xx = covariance(x, x);
        let xy = covariance(x, y);
        let squares: Vec<f64> = x.iter().zip(y).map(|(x, y)| (x - y).powi(2)).collect();
        Self {
            correlation: finite(xy / (xx * covariance(y, y)).sqrt()),
            slope: finite(xy / xx),
            intercept: finite(mean(y) - xy / xx * mean(x)),
            mean_squared_difference: mean(&squares),
        }
    }
}
