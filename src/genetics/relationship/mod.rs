//! Relationships between animals, as operators: A from the pedigree, G from the genotypes, and their blend H.
//!
//! H·v = A·(v + J'(A₂₂⁻¹·G_w·s − s)) with s = A₂₂⁻¹·(A·v)_g, where J picks the genotyped animals.
//! With fixed or random groups, an animal's value is its own part u plus P·t, its share of the groups' effects.
//! The groups' rows then hold t, and no animal descends from them in A.

pub mod additive;
mod apy;
mod contrasts;
mod diagonals;
mod genomic;
mod genotyped;
mod prepare;
mod subset;

use std::sync::Arc;

pub use additive::Additive;
pub use apy::Apy;
pub use diagonals::{SchurDiagonals, explained_times};
pub use genomic::{Form, Genomic, GenomicEffects, GenomicReport};
pub use prepare::Sources;
pub use subset::Subset;

use super::pedigree::{NONE, Population};
use super::request::GroupModel;
use crate::numerics::matrix::Matrix;
use crate::warning::Warning;

#[derive(Clone)]
pub struct Relationships {
    pub population: Population,
    /// From the pedigree alone, with unknown parents unrelated, whatever the model.
    pub inbreeding: Vec<f64>,
    pub additive: Additive,
    pub group_model: Option<GroupModel>,
    pub genomic: Option<Arc<Genomic>>,
    pub warnings: Vec<Warning>,
}

impl Relationships {
    pub fn nodes(&self) -> usize {
        self.population.len()
    }

    /// These relationships with more animals, unrelated to all. The costly parts are shared.
    pub fn with_founders<'a>(self: &Arc<Self>, ids: impl Iterator<Item = &'a str>) -> Arc<Self> {
        let mut extended = self.clone();
        for id in ids.filter(|id| self.population.ids.find(id).is_none()) {
            let extended = Arc::make_mut(&mut extended);
            extended.population.add_founder(id);
            extended.inbreeding.push(0.0);
            extended.additive.push_founder();
        }
        extended
    }

    pub fn has_group_effects(&self) -> bool {
        matches!(self.group_model, Some(GroupModel::Fixed | GroupModel::Random))
    }

    pub fn has_fixed_groups(&self) -> bool {
        self.group_model == Some(GroupModel::Fixed)
    }

    /// P·t at every node, from the first rows of `effects`.
    pub fn group_part(&self, effects: &Matrix) -> Matrix {
        let groups = effects.row_range(0..self.population.groups);
        additive::descend(&self.population.parents, groups.with_rows(self.nodes()))
    }

    /// P'·v.
    pub fn group_sums(&self, v: Matrix) -> Matrix {
        additive::ascend(&self.population.parents, v).with_rows(self.population.groups)
    }

    /// Turns own parts into whole values (with a sign of 1), or the reverse (with −1).
    pub fn shift_by_groups(&self, values: Matrix, sign: f64) -> Matrix {
        if !self.has_group_effects() {
            return values;
        }
        let mut part = self.group_part(&values);
        part.data_mut()[..self.population.groups * values.cols()].fill(0.0);
        values.plus(sign, &part)
    }

    /// The transpose of turning own parts into whole values.
    pub fn collect_groups(&self, mut v: Matrix) -> Matrix {
        if self.has_group_effects() {
            let sums = self.group_sums(v.clone());
            v.data_mut()[..sums.data().len()].copy_from_slice(sums.data());
        }
        v
    }

    /// H·v for own parts, and s, which is G_w⁻¹ times the genotyped animals' rows of the result.
    pub fn own_covariance_times(&self, v: Matrix) -> (Matrix, Option<Matrix>) {
        let Some(genomic) = &self.genomic else { return (self.additive.times(v), None) };
        let mut ascended = additive::ascend(&self.additive.parents, v);
        let reached = genomic.subset.reached(&ascended);
        let s = genomic.subset.inverse_times(&reached);
        let change = genomic.times(&s, Some(&reached)).plus(-1.0, &reached);
        genomic.subset.add_ascended(&mut ascended, &genomic.subset.inverse_times(&change));
        (self.additive.spread(ascended), Some(s))
    }

    /// The same for whole values: (H + PΣP')·v. Fixed groups have no variance, and add nothing.
    pub fn covariance_times(&self, v: Matrix) -> (Matrix, Option<Matrix>) {
        if self.group_model != Some(GroupModel::Random) {
            return self.own_covariance_times(v);
        }
        let (own, s) = self.own_covariance_times(self.collect_groups(v));
        (self.shift_by_groups(own, 1.0), s)
    }

    /// Each node's place among the genotyped animals, or `NONE`.
    pub fn genotype_rows(&self) -> Vec<u32> {
        self.genomic.as_ref().map_or_else(
            || vec![NONE; self.nodes()],
            |genomic| super::pedigree::renumbering(&genomic.nodes, self.nodes()),
        )
    }

    /// The variance that a reliability refers to, in units of the genetic variance: G_w's diagonal for a genotyped
    /// animal, and A's for the others and under `meblup`.
    pub fn reference_variances(&self) -> Vec<f64> {
        let mut variances = self.additive.variance.clone();
        if let Some(genomic) = self.genomic.as_ref().filter(|genomic| genomic.has_covariance()) {
            genomic
                .nodes
                .iter()
                .zip(&genomic.diagonal)
                .for_each(|(&node, &variance)| variances[node as usize] = variance);
        }
        variances
    }

    pub fn bytes(&self) -> u64 {
        (self.population.ids.bytes() + 60 * self.nodes()) as u64
            + self.genomic.as_ref().map_or(0, |genomic| genomic.bytes())
    }
}
