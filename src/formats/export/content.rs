//! What is exported, and which animals go into which file.

use chrono::NaiveDate;

use super::{ExportFile, ExportSettings, Selection};
use crate::genetics::follow_ups::deregression::weights::Daughters;
use crate::genetics::inputs::pedigree::{Herdbook, Population, Sex};
use crate::genetics::model::design::Component;

#[derive(Clone, Copy)]
pub struct Entry {
    pub value: f64,
    pub reliability: Option<f64>,
    pub daughters: Daughters,
}

/// What an animal's value rests on.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    pub has_genotype: bool,
    pub has_records_or_progeny: bool,
}

pub struct Export<'a> {
    pub settings: &'a ExportSettings,
    pub population: &'a Population,
    /// With the ancestors that the evaluation's pedigree depth left out, where it has one.
    pub whole_pedigree: Option<&'a Population>,
    pub herdbook: Option<&'a Herdbook>,
    /// For each node.
    pub evidence: Vec<Evidence>,
    /// For each trait, each node's entry, on the export's base.
    pub traits: Vec<(Component, Vec<Option<Entry>>)>,
    pub is_deregressed: bool,
    /// Whether the term is part of a random regression.
    pub is_regression: bool,
    pub version: String,
    pub date: NaiveDate,
}

impl Export<'_> {
    /// Whether a node's entry goes into a file.
    pub(super) fn includes(&self, file: ExportFile, node: usize, entry: &Entry) -> bool {
        let usual = if file.is_for_interbull() {
            Selection::Bulls
        } else {
            Selection::All
        };
        if self.settings.animals.unwrap_or(usual) == Selection::All {
            return true;
        }
        let counts_by_genotype = file != ExportFile::Values && self.evidence[node].has_genotype;
        let is_proven = self.is_deregressed || entry.daughters.count > 0 || counts_by_genotype;
        self.population.sex[node] == Some(Sex::Male) && is_proven
    }

    /// The entries of one node that go into a file.
    pub(super) fn entries(
        &self,
        file: ExportFile,
        node: usize,
    ) -> impl Iterator<Item = (&Component, &Entry)> {
        let all = self
            .traits
            .iter()
            .filter_map(move |(component, entries)| Some((component, entries[node].as_ref()?)));
        all.filter(move |(_, entry)| self.includes(file, node, entry))
    }
}
