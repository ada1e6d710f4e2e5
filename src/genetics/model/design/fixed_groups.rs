//! Fixed groups beside the fixed effects: the dense Schur complement of their columns W·P, which
//! are never stored. Equations go by group, and then by the places that are in the model.

use rayon::prelude::*;

use super::fixed_fit::nearly_dependent;
use super::{FixedFit, Incidence, Layout, MixedModel};
use crate::genetics::inputs::pedigree::{NONE, with_ancestors};
use crate::genetics::model::relationship::ascend_from;
use crate::numerics::dense::{Cholesky, independent_columns, partial_inverse};
use crate::numerics::matrix::Matrix;
use crate::numerics::ranges;
use crate::numerics::vector::dot;
use crate::problem::Result;
use crate::progress::Progress;

pub struct FixedGroups {
    /// The inverse of their information once X is absorbed. It is zero for those that depend on
    /// the others, which are held at 0.
    pub covariance: Matrix,
    /// A row for each equation: its information with whatever else was asked for.
    pub crossed: Matrix,
    independent: Vec<usize>,
}

/// Further sums of the nodes' rows of W'P_D·W·P.
pub type Crossed<'a> = &'a (dyn Fn(&Matrix) -> Vec<f64> + Sync);

/// One equation's information.
struct Row {
    /// With itself, before X is absorbed.
    scale: f64,
    with_groups: Vec<f64>,
    crossed: Vec<f64>,
}

/// The nodes that the records bear on, and their ancestors, rising.
fn recorded_lineage(model: MixedModel) -> Vec<u32> {
    let terms = &model.design.genetic.effect.terms;
    let recorded = terms.iter().flat_map(|term| &term.level).copied();
    let parents = &model.relationships.population.parents;
    let is_in = with_ancestors(parents, recorded.filter(|&node| node != NONE), u32::MAX);
    Vec::from_iter((0..parents.len() as u32).filter(|&node| is_in[node as usize]))
}

fn rows_of_group(
    model: MixedModel,
    fit: &FixedFit,
    lineage: &[u32],
    group: usize,
    crossed: Crossed,
) -> Vec<Row> {
    let MixedModel {
        design,
        relationships,
    } = model;
    let population = &relationships.population;
    let genetic = &design.genetic;
    let traits = design.traits.len();
    let incidence = Incidence::new([&genetic.effect], Layout::Compact);
    let fractions = relationships.group_part(&Matrix::unit_columns(
        population.groups,
        [group].into_iter(),
    ));

    let mut column = design.zeros();
    let mut weighted = design.zeros();
    let mut row_of = |&place: &usize| {
        let term = &genetic.effect.terms[place / traits];
        column.data_mut().fill(0.0);
        for (record, values) in column.data_mut().chunks_exact_mut(traits).enumerate() {
            if let Some((node, covariate)) = term.at(record) {
                values[place % traits] = covariate * fractions.data()[node];
            }
        }

        fit.divide(column.data(), weighted.data_mut());
        let scale = dot(column.data(), weighted.data());
        fit.remove_given(column.data_mut(), weighted.data_mut());
        let by_node = Matrix::new(
            relationships.nodes(),
            genetic.places.len(),
            incidence.sums(weighted.data()),
        );
        Row {
            scale,
            crossed: crossed(&by_node),
            with_groups: ascend_from(&population.parents, lineage, by_node).data()
                [..population.groups * genetic.places.len()]
                .to_vec(),
        }
    };
    genetic.places.iter().map(&mut row_of).collect()
}

impl FixedGroups {
    /// Which groups are held at 0 must not depend on the fit's weights, so a fit by blocks is
    /// given the `plain` groups, of a fit by R.
    pub fn new(
        model: MixedModel,
        fit: &FixedFit,
        plain: Option<&Self>,
        crossed: Crossed,
        progress: &Progress,
    ) -> Result<Self> {
        let groups = Vec::from_iter(0..model.relationships.population.groups);
        let lineage = recorded_lineage(model);
        let mut scale = Vec::new();
        let size = groups.len() * model.design.genetic.places.len();
        let mut information = Vec::with_capacity(size * size);
        let mut with_others = Vec::new();
        // In small lots, because threads that wait for one group would start others, each with its
        // own vectors.
        for lot in groups.chunks(rayon::current_num_threads()) {
            progress.advance(lot[0], groups.len())?;
            let rows = lot
                .par_iter()
                .flat_map_iter(|&group| rows_of_group(model, fit, &lineage, group, crossed));
            for row in rows.collect::<Vec<Row>>() {
                scale.push(row.scale);
                information.extend(row.with_groups);
                with_others.reserve_exact(size * row.crossed.len() - with_others.len());
                with_others.extend(row.crossed);
            }
        }

        let information = Matrix::new(size, size, information);
        let independent = match plain {
            Some(plain) => plain.independent.clone(),
            None => independent_columns(&information, &scale),
        };
        Ok(Self {
            covariance: partial_inverse(&information, &independent).ok_or_else(nearly_dependent)?,
            crossed: Matrix::new(size, with_others.len() / size.max(1), with_others),
            independent,
        })
    }

    /// Rows whose cross product is what absorbing the groups takes off the others' information.
    /// They come a few at a time, as together they are as large as `crossed`.
    pub fn whitened_crossed(&self) -> Result<impl Iterator<Item = Matrix>> {
        const TOGETHER: usize = 128;

        let kept = &self.independent;
        let factor =
            Cholesky::new(self.covariance.submatrix(kept, kept)).ok_or_else(nearly_dependent)?;
        let lower = factor.lower();
        let rows = Vec::from_iter(kept.iter().map(|&equation| equation as u32));
        Ok(ranges(kept.len(), TOGETHER).map(move |columns| {
            let of_all = lower.col_range(columns).scatter(&rows, self.crossed.rows());
            of_all.transposed_times(&self.crossed)
        }))
    }

    /// The covariance with an equation for every place.
    pub fn padded_covariance(&self, model: MixedModel) -> Matrix {
        let places = &model.design.genetic.places;
        let padded = |equation: usize| {
            equation / places.len() * model.width() + places[equation % places.len()]
        };
        let mut whole = Matrix::zeros(model.group_equations(), model.group_equations());
        for &i in &self.independent {
            for &j in &self.independent {
                whole[(padded(i), padded(j))] = self.covariance[(i, j)];
            }
        }
        whole
    }
}

impl MixedModel<'_> {
    /// [`FixedGroups::padded_covariance`], where the groups are fixed.
    pub fn fixed_group_covariance(self, progress: &Progress) -> Result<Option<Matrix>> {
        if !self.relationships.has_fixed_groups() {
            return Ok(None);
        }
        let groups = FixedGroups::new(
            self,
            &FixedFit::new(self.design)?,
            None,
            &|_| Vec::new(),
            progress,
        )?;
        Ok(Some(groups.padded_covariance(self)))
    }
}
