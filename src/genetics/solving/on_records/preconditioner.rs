//! The preconditioner of `record-cg`, which also keeps X'x at 0.
//!
//! Beside R, two kinds of large eigenvalue are left: an animal's own repeated or heavy records, and
//! large families. The animals' blocks D take out the first. With P_D the projection by D, the
//! ancestors take out the second: M⁻¹ = P_D − P_D·U·E⁻¹·U'·P_D is the exact projection of a model
//! with the covariance D + U·(A_KK ⊗ G₀)·U'. Fixed groups are solved for together with them.

use super::ancestor_equations::{assemble, cycles, herd_sizes, solve};
use super::ancestors::{self, Ancestors, OWN_SHARE};
use super::effort::Budget;
use super::herds::Herds;
use crate::genetics::model::design::{
    AnimalBlocks, FixedFit, FixedGroups, Incidence, Layout, MixedModel,
};
use crate::machine::release_freed_memory;
use crate::numerics::matrix::Matrix;
use crate::numerics::panels::Panels;
use crate::numerics::vector::blend;
use crate::problem::{Code, Result};
use crate::progress::Progress;

/// Blocks are used where a share of the animals have repeated records, or where some animal has
/// this much information in its own, in units of 1/σ²u.
const REPEATED_SHARE: f64 = 0.1;
const HEAVY: f64 = 10.0;
/// Values of the records.
const LARGE: usize = 20_000;
/// E has nearly all of an ancestor's own variance.
const ANCESTOR_SHARE: f64 = 0.02;

pub struct Preconditioner<'a> {
    model: MixedModel<'a>,
    fit: FixedFit<'a>,
    /// W.
    pub genetic: Incidence<'a>,
    groups: Option<FixedGroups>,
    /// With the factor of E.
    ancestors: Option<(Ancestors, Panels)>,
    /// Of fixed groups in a fit by R, with an equation for every place.
    pub group_covariance: Option<Matrix>,
}

pub struct FixedSolutions {
    pub effects: Vec<f64>,
    /// P·t at every node, where groups are fixed.
    pub group_part: Option<Matrix>,
}

fn needs_blocks(model: MixedModel, own: &[f64]) -> bool {
    let counts = model.design.record_counts();
    let recorded = counts.iter().filter(|&&count| count > 0).count() as f64;
    let repeated = counts.iter().filter(|&&count| count > 1).count() as f64;
    let is_heavy = |(&count, &information): (&u32, &f64)| count > 0 && information > HEAVY;
    let is_weighted = model.design.residual.has_weights();
    repeated > REPEATED_SHARE * recorded || (is_weighted && counts.iter().zip(own).any(is_heavy))
}

/// What one step took must not add up with what the next takes.
fn release_if_large(model: MixedModel) {
    if model.design.y.data().len() > LARGE {
        rayon::broadcast(|_| release_freed_memory());
    }
}

/// The ancestors, with E before any groups are absorbed. There are fewer where E would cost too
/// much.
fn with_equations(
    model: MixedModel,
    fit: &FixedFit,
    mut ancestors: Ancestors,
    own: &[f64],
    budget: &Budget,
    progress: &Progress,
) -> Result<Option<(Ancestors, Panels)>> {
    let herds = Herds::new(fit);
    let width = model.design.genetic.places.len();
    loop {
        let sizes = herd_sizes(&herds, &ancestors, width);
        let equations = ancestors.len() * width;
        let work = cycles(&herds, &sizes, equations);
        if work <= budget.cycles
            && 4 * herds.shared_rows * equations <= budget.ancestor_equations.pow(2)
        {
            let genetic = Incidence::new([&model.design.genetic.effect], Layout::Compact);
            let equations = assemble(model, &herds, &ancestors, &sizes, &genetic, progress)?;
            return Ok(Some((ancestors, equations)));
        }
        match Ancestors::new(
            model,
            own,
            ancestors.len() * 2 / 3,
            budget.least_information,
        ) {
            Some(fewer) => ancestors = fewer,
            None => return Ok(None),
        }
    }
}

impl<'a> Preconditioner<'a> {
    pub fn new(model: MixedModel<'a>, budget: &Budget, progress: &Progress) -> Result<Self> {
        release_if_large(model);
        let design = model.design;
        let mut own = ancestors::own_information(design);
        let has_blocks = budget.factor_entries > 0 && needs_blocks(model, &own);
        if has_blocks {
            own = ancestors::beyond_blocks(design, own);
        }
        let most = budget.ancestor_equations / design.genetic.places.len();
        let chosen = Ancestors::new(model, &own, most, budget.least_information);

        let genetic_share = |node: usize| match &chosen {
            Some(ancestors) if ancestors.is_chosen[node] => ANCESTOR_SHARE,
            _ => OWN_SHARE,
        };
        let blocks = has_blocks
            .then(|| AnimalBlocks::new(design, &genetic_share))
            .flatten();
        let by_blocks =
            blocks.and_then(|blocks| FixedFit::with_blocks(design, blocks, budget.factor_entries));
        let mut preconditioner = Self {
            model,
            fit: by_blocks.map_or_else(|| FixedFit::new(design), Ok)?,
            genetic: Incidence::new([&design.genetic.effect], Layout::Compact),
            groups: None,
            ancestors: None,
            group_covariance: None,
        };

        if let Some(chosen) = chosen {
            preconditioner.ancestors =
                with_equations(model, &preconditioner.fit, chosen, &own, budget, progress)?;
        }
        if model.relationships.has_fixed_groups() {
            release_if_large(model);
            preconditioner.add_groups(progress)?;
        }
        preconditioner.factor_ancestors(progress)?;
        release_if_large(model);
        Ok(preconditioner)
    }

    fn add_groups(&mut self, progress: &Progress) -> Result<()> {
        let model = self.model;
        let mut plain = None;
        if self.fit.blocks.is_some() {
            plain = Some(FixedGroups::new(
                model,
                &FixedFit::new(model.design)?,
                None,
                &|_| Vec::new(),
                progress,
            )?);
        }
        let with_ancestors = |by_node: &Matrix| match &self.ancestors {
            Some((ancestors, _)) => ancestors.collect(by_node).into_data(),
            None => Vec::new(),
        };
        let groups = FixedGroups::new(model, &self.fit, plain.as_ref(), &with_ancestors, progress)?;

        if let Some((_, equations)) = &mut self.ancestors {
            for rows in groups.whitened_crossed()? {
                equations.subtract_cross_product(&rows);
            }
        }
        self.group_covariance = Some(plain.as_ref().unwrap_or(&groups).padded_covariance(model));
        self.groups = Some(groups);
        Ok(())
    }

    /// Where single precision is not enough for E, the solve goes without the ancestors.
    fn factor_ancestors(&mut self, progress: &Progress) -> Result<()> {
        if let Some((ancestors, equations)) = self.ancestors.take() {
            match equations.factor(progress) {
                Ok(factor) => self.ancestors = Some((ancestors, factor)),
                Err(problem) if problem.code == Code::NotPositiveDefinite => {}
                Err(problem) => return Err(problem),
            }
        }
        Ok(())
    }

    /// Whether M is R, so that no eigenvalue is below 1.
    pub fn is_plain(&self) -> bool {
        self.fit.blocks.is_none() && self.ancestors.is_none()
    }

    /// W'·records.
    pub fn sums_by_node(&self, records: &[f64]) -> Matrix {
        let width = self.model.design.genetic.places.len();
        Matrix::new(
            self.model.relationships.nodes(),
            width,
            self.genetic.sums(records),
        )
    }

    /// P'·by_node, as a column.
    fn group_sums(&self, by_node: Matrix) -> Matrix {
        Matrix::from_column(self.model.relationships.group_sums(by_node).into_data())
    }

    /// P·t for the groups' solutions.
    fn group_part(&self, groups: &FixedGroups, sums: &Matrix) -> Matrix {
        let solutions = groups.covariance.times(sums);
        let width = self.model.design.genetic.places.len();
        self.model
            .relationships
            .group_part(&Matrix::from_slice(solutions.data(), width))
    }

    /// Takes the fit of the fixed effects and groups out of `records`, and puts D⁻¹ times what is
    /// left in `weighted`.
    pub fn remove_fixed(&self, records: &mut [f64], weighted: &mut [f64]) -> FixedSolutions {
        let mut effects = self.fit.remove(records, weighted);
        let mut group_part = None;
        if let Some(groups) = &self.groups {
            let part = group_part
                .insert(self.group_part(groups, &self.group_sums(self.sums_by_node(weighted))));
            self.genetic.add_to(-1.0, part.data(), records);
            effects = effects.plus(1.0, &self.fit.remove(records, weighted));
        }
        self.model.design.residual.clear_missing(records);
        FixedSolutions {
            effects: self.fit.padded(&effects),
            group_part,
        }
    }

    /// x ← P_D·D·x.
    pub fn constrain(&self, x: &mut [f64]) {
        // Removing a fit needs only D⁻¹ times the records, and leaves in them what it took out.
        let mut fitted = vec![0.0; x.len()];
        let mut correction = x.to_vec();
        self.fit.remove_given(&mut fitted, &mut correction);
        blend(x, 1.0, 1.0, &correction);

        if let Some(groups) = &self.groups {
            let part = self.group_part(groups, &self.group_sums(self.sums_by_node(x)));
            fitted.fill(0.0);
            self.genetic.add_to(-1.0, part.data(), &mut fitted);
            self.fit.remove(&mut fitted, &mut correction);
            blend(x, 1.0, 1.0, &correction);
        }
    }

    /// z ← M⁻¹·r, and r loses the fit of the fixed effects and groups.
    pub fn apply(&self, r: &mut [f64], z: &mut [f64]) {
        let Some((ancestors, factor)) = &self.ancestors else {
            self.remove_fixed(r, z);
            return;
        };

        self.fit.remove(r, z);
        let by_node = self.sums_by_node(z);
        let mut solutions = Matrix::from_column(ancestors.collect(&by_node).into_data());
        if let Some(groups) = &self.groups {
            let sums = self.group_sums(by_node);
            solutions = solutions.plus(
                -1.0,
                &groups
                    .crossed
                    .transposed_times(&groups.covariance.times(&sums)),
            );
            solutions = solve(factor, solutions);
            let part = self.group_part(groups, &sums.plus(-1.0, &groups.crossed.times(&solutions)));
            self.genetic.add_to(-1.0, part.data(), r);
        } else {
            drop(by_node);
            solutions = solve(factor, solutions);
        }

        let values = ancestors.pass_down(&Matrix::from_slice(
            solutions.data(),
            solutions.rows() / ancestors.len(),
        ));
        self.fit.remove_without(r, &self.genetic, values.data(), z);
    }
}
