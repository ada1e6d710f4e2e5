//! E = A_KK⁻¹ ⊗ G₀⁻¹ + U'P_D·U: the equations of a model with the ancestors alone, dense and in
//! single precision.

use rayon::prelude::*;

use super::ancestors::Ancestors;
use super::herd_information::{Common, HerdInformation, MARGIN, Rows};
use super::herds::Herds;
use crate::genetics::model::design::{Incidence, MixedModel};
use crate::numerics::matrix::Matrix;
use crate::numerics::panels::Panels;
use crate::numerics::vector::add_short_row;
use crate::numerics::with_width;
use crate::problem::Result;
use crate::progress::Progress;

/// E counts the records' information this much too high, so that a family's eigenvalue is cut to
/// this share and no further. Genotypes pass values on otherwise than C does, and a cut to 1 would
/// turn that mismatch into very small eigenvalues beside the large ones.
pub const SLACK: f64 = 0.04;
/// Herds are worked out together while their matrices stay in the cache.
const ENTRIES_TOGETHER: usize = 1 << 21;
/// Ancestors in a thread's task.
const TASK: usize = 32;

/// The columns of each herd's matrix.
pub fn herd_sizes(herds: &Herds, ancestors: &Ancestors, width: usize) -> Vec<usize> {
    let size = |herd: usize| herds.ancestors_of(herd, ancestors).len() * width;
    (0..herds.len()).into_par_iter().map(size).collect()
}

/// Roughly what making E takes.
pub fn cycles(herds: &Herds, sizes: &[usize], equations: usize) -> f64 {
    let of_part =
        |size: usize, rows: usize| (size as f64).powi(2) / 2.0 * (1.5 + rows as f64 / 32.0);
    let of_herds: f64 = sizes
        .iter()
        .zip(&herds.rows)
        .map(|(&size, &rows)| of_part(size, rows))
        .sum();
    let shared = herds.shared_rows as f64;
    of_herds + of_part(equations, herds.shared_rows) + equations as f64 * shared * shared / 16.0
}

/// `columns` are those of some ancestors, from `first` on.
#[inline(always)]
fn add_herd(width: usize, herd: &HerdInformation, first: usize, columns: &mut [&mut [f32]]) {
    let wanted = first..first + columns.len() / width;
    let start = herd.ancestors.partition_point(|&ancestor| ancestor < first);
    let ancestors = herd.ancestors.iter().enumerate().skip(start);
    for (at, &ancestor) in ancestors.take_while(|(_, ancestor)| wanted.contains(ancestor)) {
        for place in 0..width {
            let out = &mut *columns[(ancestor - first) * width + place];
            let (own, later) =
                herd.among.col_as_slice(at * width + place)[at * width..].split_at(width);
            for (sum, value) in out.iter_mut().zip(&own[place..]) {
                *sum += value;
            }
            for (other, values) in herd.ancestors[at + 1..]
                .iter()
                .zip(later.chunks_exact(width))
            {
                let sums = &mut out[(other - ancestor) * width - place..][..width];
                add_short_row(sums, 1.0, values);
            }
        }
    }
}

fn add_prior(model: MixedModel, ancestors: &Ancestors, columns: &mut [&mut [f32]]) {
    let genetic = &model.design.genetic;
    let width = genetic.places.len();
    let precision = genetic
        .precision
        .submatrix(&genetic.places, &genetic.places)
        .scaled(1.0 / (1.0 + SLACK));
    let mut add = |one: usize, other: usize, factor: f64| {
        for (j, column) in (other * width..).take(width).enumerate() {
            for (i, row) in (one * width..)
                .take(width)
                .enumerate()
                .filter(|(_, row)| *row >= column)
            {
                let margin = if row == column { 1.0 + MARGIN } else { 1.0 };
                columns[column][row - column] += margin * (factor * precision[(i, j)]) as f32;
            }
        }
    };

    for one in 0..ancestors.groups {
        for other in 0..=one {
            add(
                one,
                other,
                model.relationships.additive.base_inverse[(one, other)],
            );
        }
    }
    for (ancestor, regression) in (ancestors.groups..).zip(&ancestors.regressions) {
        let earlier = regression
            .fractions
            .iter()
            .map(|fraction| (fraction.ancestor(), -fraction.share()));
        let equation = Vec::from_iter(earlier.chain([(ancestor, 1.0)]));
        for &(one, a) in &equation {
            for &(other, b) in &equation {
                add(one, other, a * b / regression.variance);
            }
        }
    }
}

/// Neighbouring herds, at least one for each thread.
fn next_lot(sizes: &[usize], first: usize) -> std::ops::Range<usize> {
    let mut end = first;
    let mut entries = 0;
    while end < sizes.len()
        && (entries < ENTRIES_TOGETHER || end - first < rayon::current_num_threads())
    {
        entries += sizes[end].pow(2) + 1;
        end += 1;
    }
    first..end
}

/// E, divided by 1 + `SLACK`.
pub fn assemble(
    model: MixedModel,
    herds: &Herds,
    ancestors: &Ancestors,
    sizes: &[usize],
    genetic: &Incidence,
    progress: &Progress,
) -> Result<Panels> {
    let width = model.design.genetic.places.len();
    let common = Common {
        herds,
        ancestors,
        genetic,
        precisions: model.design.residual.precisions(),
        width,
    };
    let mut equations = Panels::zeros(ancestors.len() * width);
    let mut columns = equations.columns_mut();
    let mut shared = Matrix::zeros(herds.shared_rows, columns.len());
    add_prior(model, ancestors, &mut columns);

    let mut done = 0;
    while done < herds.len() {
        progress.advance(done, herds.len())?;
        let lot = next_lot(sizes, done);
        done = lot.end;
        let found: Vec<HerdInformation> = lot
            .into_par_iter()
            .map(|herd| HerdInformation::new(&common, herd))
            .collect();
        let add_among = || {
            columns
                .par_chunks_mut(TASK * width)
                .enumerate()
                .for_each(|(task, columns)| {
                    for herd in &found {
                        with_width!(width, add_herd(herd, task * TASK, columns));
                    }
                });
        };
        rayon::join(add_among, || add_shared_rows(&found, width, &mut shared));
    }

    let mut rows = Rows::of_shared(shared);
    rows.eliminate(herds, &herds.shared_supernodes);
    equations.subtract_cross_product(&rows.values);
    Ok(equations)
}

fn add_shared_rows(herds: &[HerdInformation], width: usize, shared: &mut Matrix) {
    for HerdInformation {
        ancestors, rows, ..
    } in herds
    {
        for (at, &row) in rows.shared.iter().enumerate() {
            let out = shared.row_mut(row);
            for (ancestor, values) in ancestors
                .iter()
                .zip(rows.values.row(rows.own + at).chunks_exact(width))
            {
                add_short_row(&mut out[ancestor * width..], 1.0, values);
            }
        }
    }
}

/// E⁻¹·sums, from the factor of what [`assemble`] gives.
pub fn solve(factor: &Panels, mut sums: Matrix) -> Matrix {
    factor.solve(sums.data_mut());
    sums.scaled((1.0 + SLACK).recip())
}
