//! The covariances as a list of free numbers, and what is worked out from them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::model::VarianceShares;
use crate::genetics::request::{Held, Model};
use crate::numerics::dense::{Cholesky, eigen, inverse};
use crate::numerics::matrix::Matrix;
use crate::problem::{Problem, Result};
use crate::warning::Warning;

pub const RESIDUAL: &str = "residual";

/// One entry of a lower triangle. `effect` counts the model's random effects, and then the residual.
#[derive(Clone, Copy, PartialEq)]
pub struct Parameter {
    pub effect: usize,
    pub row: usize,
    pub col: usize,
}

pub fn matrices(model: &Model) -> Vec<Matrix> {
    model
        .random
        .iter()
        .map(|effect| &effect.covariance)
        .chain([&model.residual])
        .map(|rows| Matrix::from_rows(rows))
        .collect()
}

pub fn with_matrices(model: &Model, matrices: &[Matrix]) -> Model {
    let mut model = model.clone();
    let targets = model.random.iter_mut().map(|effect| &mut effect.covariance).chain([&mut model.residual]);
    targets.zip(matrices).for_each(|(target, matrix)| *target = matrix.to_rows());
    model
}

pub fn effect_name(model: &Model, effect: usize) -> &str {
    model.random.get(effect).map_or(RESIDUAL, |effect| &effect.name)
}

/// For each row of an effect's covariance: its term (none for the residual) and its trait.
pub fn rows_of(model: &Model, effect: usize) -> Vec<(Option<crate::genetics::request::RandomTerm>, usize)> {
    let Some(effect) = model.random.get(effect) else { return (0..model.traits.len()).map(|j| (None, j)).collect() };
    let (terms, traits) = (effect.all_terms(), model.traits.len());
    model
        .covariance_places(effect)
        .into_iter()
        .map(|place| (Some(terms[place / traits].clone()), place % traits))
        .collect()
}

fn label(model: &Model, effect: usize, row: usize) -> String {
    let (term, j) = rows_of(model, effect).swap_remove(row);
    match term.filter(|_| model.random[effect].all_terms().len() > 1) {
        Some(term) => format!("{} {}", term.name, model.traits[j]),
        None => model.traits[j].clone(),
    }
}

pub fn free_parameters(model: &Model, held: &[Held]) -> Result<Vec<Parameter>> {
    let sizes: Vec<usize> = matrices(model).iter().map(Matrix::rows).collect();
    let triangle = |(effect, &size): (usize, &usize)| {
        (0..size).flat_map(move |row| (0..=row).map(move |col| Parameter { effect, row, col }))
    };
    let mut free: Vec<Parameter> = sizes.iter().enumerate().flat_map(triangle).collect();
    for (at, held) in held.iter().enumerate() {
        let effect = (0..sizes.len()).find(|&effect| effect_name(model, effect) == held.effect);
        let effect = effect.ok_or_else(|| {
            Problem::request(
                format!("estimation.hold[{at}].effect"),
                "this is neither a random effect nor \"residual\"",
            )
        })?;
        if held.entries.iter().flatten().flatten().any(|&index| index >= sizes[effect]) {
            return Err(Problem::request(
                format!("estimation.hold[{at}].entries"),
                format!("rows and columns count from 0 to {}", sizes[effect] - 1),
            ));
        }
        let is_held = |own: &Parameter| {
            held.entries
                .as_ref()
                .is_none_or(|entries| entries.contains(&[own.row, own.col]) || entries.contains(&[own.col, own.row]))
        };
        free.retain(|own| own.effect != effect || !is_held(own));
    }
    if free.is_empty() {
        Err(Problem::request("estimation.hold", "everything is held, so nothing is left to estimate"))
    } else {
        Ok(free)
    }
}

impl Parameter {
    /// The derivative of its matrix, with the matrix's rows at `places` among `size`.
    pub fn unit(self, size: usize, places: impl Fn(usize) -> usize) -> Matrix {
        let mut unit = Matrix::zeros(size, size);
        (unit[(places(self.row), places(self.col))], unit[(places(self.col), places(self.row))]) = (1.0, 1.0);
        unit
    }

    /// tr(matrix · derivative).
    pub fn trace(self, matrix: &Matrix) -> f64 {
        matrix[(self.row, self.col)] + if self.row == self.col { 0.0 } else { matrix[(self.col, self.row)] }
    }
}

pub fn moved(matrices: &[Matrix], free: &[Parameter], step: &[f64], length: f64) -> Vec<Matrix> {
    let mut moved = matrices.to_vec();
    for (&Parameter { effect, row, col }, change) in free.iter().zip(step) {
        moved[effect][(row, col)] += length * change;
        moved[effect][(col, row)] = moved[effect][(row, col)];
    }
    moved
}

/// Σ log|G| with its gradient and its curvature: the barrier that keeps every matrix positive definite.
pub fn barrier(matrices: &[Matrix], free: &[Parameter]) -> Option<(f64, Vec<f64>, Matrix)> {
    let value =
        matrices.iter().map(|matrix| Some(Cholesky::new(matrix.clone())?.log_determinant())).sum::<Option<f64>>()?;
    let inverses = matrices.iter().map(inverse).collect::<Option<Vec<Matrix>>>()?;
    let curvature = Matrix::from_fn(free.len(), free.len(), |i, j| {
        let own = &inverses[free[i].effect];
        if free[i].effect == free[j].effect {
            free[j].trace(&own.times(&free[i].unit(own.rows(), |row| row)).times(own))
        } else {
            0.0
        }
    });
    Some((value, free.iter().map(|own| own.trace(&inverses[own.effect])).collect(), curvature))
}

/// The generalised inverse of an information matrix, and the parameters in each direction that it says nothing about.
pub fn invert_information(information: &Matrix) -> (Matrix, Vec<Vec<usize>>) {
    let scale: Vec<f64> =
        information.diagonal().iter().map(|&own| if own > 0.0 { own.sqrt().recip() } else { 0.0 }).collect();
    let (values, vectors) =
        eigen(&Matrix::from_fn(scale.len(), scale.len(), |i, j| information[(i, j)] * scale[i] * scale[j]));
    let is_flat = |k: usize| values[k] < 1e-8;
    let flat = (0..values.len())
        .filter(|&k| is_flat(k))
        .map(|k| (0..scale.len()).filter(|&i| vectors[(i, k)].abs() > 0.05).collect())
        .collect();
    let root = Matrix::from_fn(scale.len(), scale.len(), |i, k| {
        if is_flat(k) { 0.0 } else { scale[i] * vectors[(i, k)] / values[k].sqrt() }
    });
    (root.times_transposed(&root), flat)
}

pub fn describe(model: &Model, parameter: Parameter) -> String {
    let [row, col] = [parameter.row, parameter.col].map(|row| label(model, parameter.effect, row));
    let name = effect_name(model, parameter.effect);
    if parameter.row == parameter.col {
        format!("the {name} variance of {row}")
    } else {
        format!("the {name} covariance of {col} and {row}")
    }
}

pub fn at_boundary(model: &Model, shares: &VarianceShares, effect: usize) -> Warning {
    let (matrix, name) = (&matrices(model)[effect], effect_name(model, effect));
    let vanished = (0..matrix.rows())
        .find(|&row| matrix[(row, row)] < 1e-3 * shares.phenotypic_variance(model, rows_of(model, effect)[row].1));
    let detail = match vanished {
        Some(row) => format!(
            "{} is estimated at zero: the data show no such variation",
            describe(model, Parameter { effect, row, col: row })
        ),
        None => format!(
            "the {name} covariance matrix is at its limit: a correlation is 1 or -1, or one of its rows follows from the others"
        ),
    };
    Warning::new("estimate_at_boundary", detail + ". Its standard errors do not give valid intervals")
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Estimate {
    /// A random effect's name, or `residual`.
    pub effect: String,
    /// The trait, after the term where the effect has several.
    pub of: String,
    /// The other one, for a covariance or a correlation.
    pub with: Option<String>,
    pub estimate: f64,
    /// Null where it was held, or where the data cannot tell it from another.
    pub standard_error: Option<f64>,
    /// After Monte Carlo REML: how far another seed would typically move it.
    pub sampling_error: Option<f64>,
}

/// Errors by the delta method, from the covariances of the free parameters.
pub struct Reporter<'a> {
    pub model: &'a Model,
    pub shares: &'a VarianceShares,
    pub free: &'a [Parameter],
    pub covariance: &'a Matrix,
    pub sampling: Option<&'a Matrix>,
    pub unidentified: Vec<usize>,
}

impl Reporter<'_> {
    fn estimate(&self, Parameter { effect, row, col }: Parameter, value: impl Fn(&[Matrix]) -> f64) -> Estimate {
        let all = matrices(self.model);
        let slope = |(at, own): (usize, &Parameter)| {
            let step = 1e-5 * (all[own.effect][(own.row, own.row)] * all[own.effect][(own.col, own.col)]).sqrt();
            let shifted = |length: f64| value(&moved(&all, &self.free[at..=at], &[step], length));
            (shifted(1.0) - shifted(-1.0)) / (2.0 * step)
        };
        let slopes = Matrix::from_column(self.free.iter().enumerate().map(slope).collect());
        let is_known = !self.unidentified.iter().any(|&at| self.free[at].effect == effect && slopes[(at, 0)] != 0.0);
        let error = |covariance: &Matrix| {
            Some(slopes.transposed_times(&covariance.times(&slopes))[(0, 0)].sqrt())
                .filter(|error| is_known && *error > 0.0)
        };
        Estimate {
            effect: effect_name(self.model, effect).into(),
            of: label(self.model, effect, col),
            with: (row != col).then(|| label(self.model, effect, row)),
            estimate: value(&all),
            standard_error: error(self.covariance),
            sampling_error: self.sampling.and_then(error),
        }
    }

    /// The covariances, the genetic effect's heritabilities, and the correlations.
    pub fn all(&self) -> Result<[Vec<Estimate>; 3]> {
        let entries = free_parameters(self.model, &[])?;
        let covariances = entries.iter().map(|&own| self.estimate(own, |all| all[own.effect][(own.row, own.col)]));
        let is_genetic_variance = |own: &&Parameter| {
            own.row == own.col && self.model.random.get(own.effect).is_some_and(|effect| effect.genetic)
        };
        let plain = entries.iter().filter(is_genetic_variance).filter(|own| {
            rows_of(self.model, own.effect)[own.row].0.as_ref().is_some_and(|term| term.covariate.is_none())
        });
        let heritabilities = plain
            .map(|&own| self.estimate(own, |all| self.shares.heritabilities(&with_matrices(self.model, all))[own.row]));
        let correlation = |own: Parameter, matrix: &Matrix| {
            matrix[(own.row, own.col)] / (matrix[(own.row, own.row)] * matrix[(own.col, own.col)]).sqrt()
        };
        let correlations = entries
            .iter()
            .filter(|own| own.row != own.col)
            .map(|&own| self.estimate(own, |all| correlation(own, &all[own.effect])));
        Ok([covariances.collect(), heritabilities.collect(), correlations.collect()])
    }
}
