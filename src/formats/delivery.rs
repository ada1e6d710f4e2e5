//! A month's files in one heap: which are pedigree rows, which records and which genotypes.

use super::table::{self, HeaderRule};
use super::{DatasetKind, ReadOptions, Source};
use crate::genetics::inputs::pedigree::is_parent_heading;
use crate::genetics::inputs::request::name_of;
use crate::guess::Notes;
use crate::problem::Result;

const GENOTYPE_EXTENSIONS: [&str; 7] = ["bed", "bim", "fam", "ped", "map", "vcf", "raw"];

/// What the routine's data are known by.
pub struct Signs<'a> {
    pub traits: &'a [String],
    /// The headings that the pedigree's parents have had so far.
    pub parent_headings: Vec<&'a String>,
}

/// In lower case. A text file may be large, so only its first lines are looked at.
fn headings(source: &Source, options: &ReadOptions) -> Result<Vec<String>> {
    if source.is_spreadsheet()? {
        let read = table::read(source, &options.of(source)?, HeaderRule::Records)?;
        return Ok(Vec::from_iter(
            read.table.header.iter().map(|name| name.to_lowercase()),
        ));
    }

    // UTF-16 has a zero beside every plain letter.
    let head = String::from_utf8_lossy(&source.head()?).replace('\0', "");
    let first_lines = head.lines().filter(|line| !line.trim().is_empty()).take(5);
    let mut headings = Vec::new();
    for line in first_lines {
        let cells = line.split([',', ';', '\t', '|']).chain(line.split(' '));
        let around = [' ', '"', '\u{feff}', '\u{fffd}'];
        headings.extend(cells.map(|cell| cell.trim_matches(around).to_lowercase()));
    }
    Ok(headings)
}

impl Signs<'_> {
    fn by_headings(&self, headings: &[String]) -> Option<(DatasetKind, &'static str)> {
        let has = |name: &String| {
            name.contains(char::is_alphabetic) && headings.contains(&name.to_lowercase())
        };
        if self.traits.iter().any(has) {
            return Some((DatasetKind::Phenotypes, "it has a column for a trait"));
        }
        // A genotype table may start with the parents too, but has far more columns.
        let has_parents = self.parent_headings.iter().any(|name| has(name))
            || headings.iter().any(|heading| is_parent_heading(heading));
        (has_parents && headings.len() < 500)
            .then_some((DatasetKind::Pedigree, "it has a column of parents"))
    }

    /// A file that shows nothing else is taken for genotypes, whose readers refuse any other.
    pub fn kind_of(
        &self,
        source: &Source,
        options: &ReadOptions,
        notes: &mut Notes,
    ) -> Result<DatasetKind> {
        let mut found = None;
        if GENOTYPE_EXTENSIONS
            .iter()
            .any(|ending| source.has_extension(ending))
        {
            found = Some((DatasetKind::Genotypes, "its extension"));
        }
        if found.is_none() {
            found = self.by_headings(&headings(source, options)?);
        }

        let name = source.base_name().to_lowercase();
        let (kind, evidence) = found.unwrap_or(if name.starts_with("ped") {
            (DatasetKind::Pedigree, "its name")
        } else if name.contains("pheno") || name.contains("record") {
            (DatasetKind::Phenotypes, "its name")
        } else {
            (DatasetKind::Genotypes, "it has neither traits nor parents")
        });
        notes.guessed(&source.name, "kind", name_of(kind), evidence);
        Ok(kind)
    }
}
