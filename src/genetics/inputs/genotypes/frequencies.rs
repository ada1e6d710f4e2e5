//! Allele frequencies from a user's table: SNP name, frequency and, if it has one, the allele that
//! they are for.

use super::{FlipEvidence, Genotypes, Snp, Tally};
use crate::genetics::inputs::data::{Names, Table};
use crate::problem::{Problem, Result, some_of};
use crate::warning::Warning;

/// A given frequency is weighed as if it came from so many animals.
const ANIMALS_BEHIND: f64 = 1e6;

pub struct Frequencies<'a> {
    names: Names,
    /// For each SNP its frequency, and the allele that this is for, which may be empty.
    entries: Vec<(f64, &'a str)>,
    heading: &'a str,
}

pub fn read_frequencies(table: &Table) -> Result<Frequencies<'_>> {
    if table.header.len() < 2 {
        let detail = "allele frequencies need two columns: the SNP's name and the frequency";
        return Err(Problem::file(detail).in_file(&table.file));
    }
    let named = |names: &[&str]| names.iter().find_map(|name| table.find(name));
    let name = named(&["snp", "snp_id", "name", "id"]).unwrap_or(0);
    let value = named(&["frequency", "freq", "maf", "p"]).unwrap_or(1);
    let allele = named(&["allele", "counted_allele", "a1", "minor_allele"]);

    let mut found = Frequencies {
        names: Names::default(),
        entries: Vec::new(),
        heading: &table.header[value],
    };
    for row in 0..table.rows() {
        if (found.names.intern(table.columns[name].get(row)) as usize) < row {
            return Err(table.locate(Problem::file("this SNP has a frequency already"), row, name));
        }
        let Some(frequency) = table
            .number(row, value)?
            .filter(|frequency| (0.0..=1.0).contains(frequency))
        else {
            let detail = "a frequency lies between 0 and 1";
            return Err(table.locate(Problem::file(detail), row, value));
        };

        found.entries.push((
            frequency,
            allele.map_or("", |allele| table.columns[allele].get(row)),
        ));
    }

    Ok(found)
}

impl Frequencies<'_> {
    fn of_counted_allele(&self, name: &str, snp: &Snp) -> Option<f64> {
        let (frequency, allele) = self.entries[self.names.find(name)? as usize];
        if allele.is_empty() || allele == snp.alleles[0] || !snp.has_letters() {
            return Some(frequency);
        }
        (allele == snp.alleles[1]).then_some(1.0 - frequency)
    }

    fn are_minor(&self) -> bool {
        let heading = self.heading.to_lowercase();
        heading.contains("maf")
            || heading.contains("minor")
            || self.entries.iter().all(|(frequency, _)| *frequency <= 0.5)
    }
}

/// The frequency of the counted allele of each SNP, held against the `observed` ones.
pub fn frequencies_for(
    table: &Table,
    genotypes: &Genotypes,
    observed: &[Tally],
    warnings: &mut Vec<Warning>,
) -> Result<Vec<f64>> {
    let refusal = |detail: String| {
        Problem::data(detail)
            .in_file(&table.file)
            .at("method.allele_frequencies")
    };
    let given = read_frequencies(table)?;

    let mut frequencies = Vec::new();
    let mut absent = Vec::new();
    for (name, snp) in genotypes.chip.names.iter().zip(&genotypes.chip.snps) {
        match given.of_counted_allele(name, snp) {
            Some(frequency) => frequencies.push(frequency),
            None => absent.push(name),
        }
    }
    if !absent.is_empty() {
        return Err(refusal(format!(
            "there is no frequency for an allele of these SNPs: {}",
            some_of(&absent)
        )));
    }

    let as_tally = |frequency: f64| Tally {
        called: ANIMALS_BEHIND,
        copies: 2.0 * ANIMALS_BEHIND * frequency,
    };
    let pairs = frequencies
        .iter()
        .zip(observed)
        .map(|(&frequency, &observed)| [as_tally(frequency), observed]);
    let evidence = FlipEvidence::of_batches(&Vec::from_iter(pairs));
    if !evidence.exceeds(0.02) {
        return Ok(frequencies);
    }

    let cause = if given.are_minor() {
        "the minor allele"
    } else {
        "the other allele"
    };
    let detail = format!(
        "about {}% of these frequencies mirror those in the genotypes, so they seem to be for \
         {cause} and not for the counted one. Give the counted allele's frequencies, or a column \
         allele with genotypes that name theirs; reading the genotypes with check_alleles=false \
         accepts them",
        evidence.percent()
    );

    if (evidence.is_evident() || given.are_minor()) && !genotypes.alleles_trusted {
        return Err(refusal(detail));
    }
    warnings.push(Warning::new("frequencies_doubtful", detail));
    Ok(frequencies)
}
