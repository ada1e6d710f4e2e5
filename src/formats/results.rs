//! The tables of results: their columns, and their rows from the domain types. The service stores
//! these rows, and both it and the command line write them out.

use rayon::prelude::*;

use super::csv_output::Cell;
use crate::genetics::follow_ups::deregression::{Deregression, Herds, weights};
use crate::genetics::follow_ups::digests::{self, RecordDigests};
use crate::genetics::follow_ups::reliability::Reliabilities;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::imputation::{Imputed, Reference};
use crate::genetics::inputs::pedigree::{AnimalNames, NONE, distinct};
use crate::genetics::inputs::request::name_of;
use crate::genetics::inputs::updates::Change;
use crate::genetics::model::design::{Chance, Component};
use crate::genetics::model::quality::GenotypeTables;
use crate::genetics::model::study::Study;
use crate::genetics::solving::{Fit, SolutionRow};
use crate::warning::Warning;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Number,
    Integer,
    Long,
    Flag,
    /// One for each component.
    Numbers,
    Integers,
    /// These two are kept for look-ups, and not shown in the table.
    Positions,
    HiddenInteger,
}

impl Kind {
    fn is_shown(self) -> bool {
        !matches!(self, Positions | HiddenInteger)
    }
}

use Kind::*;

pub struct Layout {
    pub name: &'static str,
    pub columns: &'static [(&'static str, Kind)],
}

pub type Row = Vec<Cell>;

pub struct Rows<'a> {
    pub layout: &'static Layout,
    pub rows: Box<dyn Iterator<Item = Row> + 'a>,
}

impl Layout {
    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|(name, _)| *name == column)
    }

    /// Whether a stored row is shown as one row per component.
    pub fn is_by_component(&self) -> bool {
        self.columns.iter().any(|(_, kind)| *kind == Numbers)
    }

    pub fn header(&self) -> Vec<&'static str> {
        let mut header: Vec<&str> = self
            .columns
            .iter()
            .filter(|(_, kind)| kind.is_shown())
            .map(|(name, _)| *name)
            .collect();
        header.splice(
            1..1,
            ["term", "trait"]
                .into_iter()
                .filter(|_| self.is_by_component()),
        );
        header
    }

    /// The header, with a column for each category of a threshold trait beside breeding values.
    pub fn whole_header(&self, components: &[Component]) -> Vec<String> {
        let categories = self
            .categories(components)
            .iter()
            .map(|share| format!("chance_{}", share.category));
        self.header()
            .into_iter()
            .map(String::from)
            .chain(categories)
            .collect()
    }

    fn categories<'a>(&self, components: &'a [Component]) -> &'a [Chance] {
        let chances = components
            .iter()
            .find_map(|component| component.chances.as_ref());
        chances
            .filter(|_| self.name == BREEDING_VALUES.name)
            .map_or(&[], |chances| &chances.shares)
    }

    /// The cells of a breeding value under the categories' columns.
    fn chances(&self, row: &Row, components: &[Component], j: usize) -> Row {
        let count = self.categories(components).len();
        let mut cells = Row::new();
        if let (1.., Some(Cell::Numbers(values))) = (count, self.position("ebv").map(|at| &row[at]))
        {
            cells.extend(
                components[j]
                    .chances_of(values[j])
                    .into_iter()
                    .map(|found| Cell::from(found.chance)),
            );
        }

        cells.resize(count, Cell::Empty);
        cells
    }

    /// The rows that are shown for a stored one.
    pub fn expand(&self, row: Row, components: &[Component]) -> Vec<Row> {
        if !self.is_by_component() {
            return vec![row];
        }
        let shown = |(j, component): (usize, &Component)| {
            let cells = row
                .iter()
                .zip(self.columns)
                .filter(|(_, (_, kind))| kind.is_shown())
                .map(|(cell, (_, kind))| match cell {
                    Cell::Numbers(values) => values[j].into(),
                    Cell::Integers(values) => values[j].into(),
                    Cell::Empty if matches!(kind, Numbers | Integers) => 0.into(),
                    other => other.clone(),
                });

            let mut cells: Row = cells.collect();
            cells.splice(
                1..1,
                [
                    component.term.as_str().into(),
                    component.trait_name.as_str().into(),
                ],
            );
            cells.extend(self.chances(&row, components, j));
            cells
        };
        components.iter().enumerate().map(shown).collect()
    }

    fn with<'a>(&'static self, rows: impl Iterator<Item = Row> + 'a) -> Rows<'a> {
        Rows {
            layout: self,
            rows: Box::new(rows),
        }
    }
}

/// A stored row, read by the names of its columns. A cell that is empty, or of another kind, is
/// `None`.
pub struct NamedRow<'a> {
    pub layout: &'a Layout,
    pub cells: Row,
}

impl NamedRow<'_> {
    fn cell(&self, column: &str) -> Option<&Cell> {
        self.cells.get(self.layout.position(column)?)
    }

    pub fn text(&self, column: &str) -> Option<&str> {
        let Cell::Text(value) = self.cell(column)? else {
            return None;
        };
        Some(value)
    }

    pub fn number(&self, column: &str) -> Option<f64> {
        let Cell::Number(value) = self.cell(column)? else {
            return None;
        };
        Some(*value)
    }

    pub fn integer(&self, column: &str) -> Option<i64> {
        let Cell::Integer(value) = self.cell(column)? else {
            return None;
        };
        Some(*value)
    }

    pub fn flag(&self, column: &str) -> Option<bool> {
        let Cell::Flag(value) = self.cell(column)? else {
            return None;
        };
        Some(*value)
    }

    pub fn numbers(&self, column: &str) -> Option<&[f64]> {
        let Cell::Numbers(value) = self.cell(column)? else {
            return None;
        };
        Some(value)
    }

    pub fn integers(&self, column: &str) -> Option<&[i32]> {
        let Cell::Integers(value) = self.cell(column)? else {
            return None;
        };
        Some(value)
    }
}

macro_rules! layouts {
    ($($constant:ident = $name:literal: $($column:literal $kind:ident),*;)*) => {
        $(pub static $constant: Layout = Layout {
            name: $name,
            columns: &[$(($column, $kind)),*],
        };)*
        pub static LAYOUTS: &[&Layout] = &[$(&$constant),*];
    };
}

layouts! {
    BREEDING_VALUES = "breeding_values":
        "animal" Text, "ebv" Numbers, "sire" Text, "dam" Text, "sex" Text, "birth_date" Text,
        "birth_year" Integer, "inbreeding" Number, "genotyped" Flag, "records" Integer,
        "progeny" Integer, "some_progeny" Positions, "name" Text, "records_digest" HiddenInteger,
        "progeny_digest" HiddenInteger, "progeny_records" HiddenInteger;
    SOLUTIONS = "solutions":
        "effect" Text, "level" Text, "term" Text, "trait" Text, "solution" Number, "dependent" Flag;
    SNP_EFFECTS = "snp_effects":
        "snp" Text, "effect" Numbers, "counted_allele" Text, "other_allele" Text,
        "frequency" Number, "chromosome" Text, "base_pair" Long;
    RELIABILITIES = "reliability_values":
        "animal" Text, "pev" Numbers, "reliability" Numbers, "daughters" Integers, "herds" Integers,
        "edc" Numbers;
    PROOFS = "proofs":
        "animal" Text, "trait" Text, "ebv" Number, "deregressed" Number, "weight" Number,
        "term" Text, "reliability" Number, "daughters" Integer, "herds" Integer, "edc" Number;
    FINDINGS = "findings":
        "code" Text, "item" Text, "line" Long, "note" Text;
    SNP_QUALITY = "snp_quality":
        "snp" Text, "counted_allele" Text, "other_allele" Text, "call_rate" Number,
        "frequency" Number, "heterozygosity" Number, "hardy_weinberg_chi_square" Number;
    SAMPLE_QUALITY = "sample_quality":
        "animal" Text, "call_rate" Number, "heterozygosity" Number;
    IMPUTED_ANIMALS = "imputed_animals":
        "animal" Text, "calls" Integer, "imputed" Number, "dense_parents" Text,
        "expected_concordance" Number, "expected_r2" Number, "poor" Flag;
    CHANGES = "dataset_changes":
        "item" Text, "change" Text, "line" Long, "heading" Text, "old" Text, "new" Text;
}

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$(Cell::from($cell)),*] };
}

fn filled(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// What the table of values holds beside the evaluation itself.
#[derive(Default)]
pub struct Particulars {
    pub names: Option<AnimalNames>,
    pub digests: RecordDigests,
}

pub fn breeding_values<'a>(study: &'a Study, fit: &'a Fit, particulars: Particulars) -> Rows<'a> {
    let relationships = &study.relationships;
    let population = &study.relationships.population;
    let rows = relationships.genotype_rows();
    let records = study.design.record_counts();
    let names = particulars.names;
    let record_digests = particulars.digests.by_node(population);
    let mut links: Vec<(u32, u32)> = population
        .animals()
        .flat_map(|node| {
            distinct(population.parents[node]).map(move |parent| (parent as u32, node as u32))
        })
        .collect();

    rayon::slice::ParallelSliceMut::par_sort_unstable(&mut links[..]);
    let mut next = links.partition_point(|link| (link.0 as usize) < population.groups);
    BREEDING_VALUES.with(population.animals().map(move |node| {
        let progeny = &links[next..][..links[next..]
            .iter()
            .take_while(|link| link.0 as usize == node)
            .count()];
        next += progeny.len();

        let progeny = progeny.iter().map(|link| link.1 as usize);
        let youngest_first = progeny.clone().rev();
        let youngest_first = youngest_first.map(|young| (young - population.groups) as i32);
        let digest = |young: usize| {
            let id = population.ids.get(young);
            digests::of_progeny(id, record_digests[young], rows[young] != NONE)
        };
        let name = names.as_ref();
        row![
            population.ids.get(node),
            Cell::Numbers(fit.values.row(node).to_vec()),
            population.parent_id(node, 0),
            population.parent_id(node, 1),
            population.sex[node].map(|sex| sex.name()),
            population.born[node].map(|date| date.to_string()),
            population.birth_year(node),
            relationships.inbreeding[node],
            rows[node] != NONE,
            records[node],
            progeny.len() as u32,
            (progeny.len() > 0).then(|| Cell::Integers(youngest_first.collect())),
            name.and_then(|names| names.of(population.source[node])),
            record_digests[node] as i32,
            progeny.clone().map(digest).fold(0, u32::wrapping_add) as i32,
            progeny.map(|young| records[young]).sum::<u32>(),
        ]
    }))
}

pub fn solutions(rows: Vec<SolutionRow<'_>>) -> Rows<'_> {
    SOLUTIONS.with(rows.into_iter().map(|row| {
        row![
            row.effect,
            row.level,
            row.term,
            row.trait_name,
            row.solution,
            row.dependent
        ]
    }))
}

pub fn snp_effects<'a>(study: &'a Study, fit: &Fit) -> Rows<'a> {
    let effects =
        study
            .relationships
            .genomic
            .as_deref()
            .zip(crate::genetics::solving::snp_effects(
                &study.relationships,
                fit,
            ));

    SNP_EFFECTS.with(effects.into_iter().flat_map(|(genomic, effects)| {
        genomic.chip.snps.iter().enumerate().map(move |(at, snp)| {
            let effect = Cell::Numbers(effects.row(at).to_vec());
            let [counted, other] = snp.alleles.each_ref().map(|allele| filled(allele));
            row![
                genomic.chip.names.get(at),
                effect,
                counted,
                other,
                genomic.markers.frequency(at),
                filled(&snp.chromosome),
                snp.position
            ]
        })
    }))
}

/// With each sire's daughters, herds and effective daughter contributions.
pub fn reliabilities<'a>(
    study: &'a Study,
    found: &'a Reliabilities,
    herds: Option<&Herds>,
) -> Rows<'a> {
    let population = &study.relationships.population;
    let of_component = |j: usize| {
        weights::daughters(
            study.model(),
            j,
            &study.design.effective_records(j, None),
            herds,
            |_| true,
        )
    };
    let components = (0..study.design.components.len()).into_par_iter();
    let daughters: Vec<_> = components.map(of_component).collect();

    RELIABILITIES.with(population.animals().map(move |node| {
        let by_component = || daughters.iter().map(|all| all[node]);
        let if_sire = |cell: &dyn Fn() -> Cell| {
            by_component()
                .any(|daughters| daughters.count > 0)
                .then(cell)
        };
        row![
            population.ids.get(node),
            Cell::Numbers(found.pev.row(node).to_vec()),
            Cell::Numbers(found.reliability.row(node).to_vec()),
            if_sire(&|| Cell::Integers(
                by_component()
                    .map(|daughters| daughters.count as i32)
                    .collect()
            )),
            if_sire(&|| Cell::Integers(
                by_component()
                    .map(|daughters| daughters.herds as i32)
                    .collect()
            )),
            if_sire(&|| Cell::Numbers(
                by_component()
                    .map(|daughters| daughters.effective)
                    .collect()
            )),
        ]
    }))
}

pub fn proofs<'a>(study: &'a Study, found: &'a Deregression) -> Rows<'a> {
    PROOFS.with(
        found
            .reports
            .iter()
            .zip(&found.proofs)
            .flat_map(move |(report, proofs)| {
                proofs.iter().map(move |proof| {
                    row![
                        study.relationships.population.ids.get(proof.node as usize),
                        report.component.trait_name.as_str(),
                        proof.value,
                        proof.deregressed,
                        proof.weight,
                        report.component.term.as_str(),
                        proof.reliability,
                        proof.daughters.map(|daughters| daughters.count),
                        proof.daughters.map(|daughters| daughters.herds),
                        proof.daughters.map(|daughters| daughters.effective),
                    ]
                })
            }),
    )
}

/// A row for every finding, and one for each warning that has none.
pub fn findings(warnings: &[Warning]) -> Rows<'_> {
    FINDINGS.with(warnings.iter().flat_map(|warning| {
        let plain = warning.findings.is_empty().then(|| {
            row![
                warning.code.as_str(),
                Cell::Empty,
                Cell::Empty,
                warning.detail.as_str()
            ]
        });

        warning
            .findings
            .iter()
            .map(|finding| {
                row![
                    warning.code.as_str(),
                    finding.item.as_str(),
                    finding.line,
                    finding.note.as_deref()
                ]
            })
            .chain(plain)
    }))
}

pub fn genotype_quality<'a>(genotypes: &'a Genotypes, tables: &'a GenotypeTables) -> [Rows<'a>; 2] {
    let snps = genotypes
        .chip
        .names
        .iter()
        .zip(&genotypes.chip.snps)
        .zip(&tables.snps)
        .map(|((name, snp), quality)| {
            row![
                name,
                filled(&snp.alleles[0]),
                filled(&snp.alleles[1]),
                quality.call_rate,
                quality.frequency,
                quality.heterozygosity,
                quality.hardy_weinberg_chi_square
            ]
        });

    let samples = genotypes
        .ids
        .iter()
        .zip(&tables.samples)
        .map(|(id, quality)| row![id, quality.call_rate, quality.heterozygosity]);
    [SNP_QUALITY.with(snps), SAMPLE_QUALITY.with(samples)]
}

/// The rows are the table's own, as the reference is too large to keep for them.
pub fn imputed_animals(reference: &Reference) -> Rows<'static> {
    let ids = reference.ids.clone();
    let animals = reference.animals.clone().into_iter().enumerate();
    IMPUTED_ANIMALS.with(animals.map(move |(at, Imputed { observed, note, .. })| {
        row![
            ids.get(at),
            observed,
            note.imputed,
            name_of(note.dense_parents),
            note.expected_concordance,
            note.expected_r2,
            note.is_poor()
        ]
    }))
}

pub fn changes(changes: &[Change]) -> Rows<'_> {
    CHANGES.with(changes.iter().map(|change| {
        row![
            change.item.as_str(),
            name_of(change.change),
            change.line,
            change.heading.as_deref(),
            change.old.as_deref(),
            change.new.as_deref()
        ]
    }))
}
