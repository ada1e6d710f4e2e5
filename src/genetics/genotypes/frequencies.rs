//! Allele frequencies from a user's table: SNP name, frequency and, if it has one, the allele that they are for.

use super::Chip;
use crate::genetics::data::{Names, Table};
use crate::problem::{Problem, Result, some_of};

/// The table's SNPs, and for each its frequency and allele.
pub fn read_frequencies(table: &Table) -> Result<(Names, Vec<(f64, &str)>)> {
    if table.header.len() < 2 {
        return Err(
            Problem::file("allele frequencies need two columns: the SNP's name and the frequency").in_file(&table.file)
        );
    }
    let named = |names: &[&str]| names.iter().find_map(|name| table.find(name));
    let name = named(&["snp", "snp_id", "name", "id"]).unwrap_or(0);
    let (value, allele) =
        (named(&["frequency", "freq", "maf", "p"]).unwrap_or(1), named(&["allele", "counted_allele", "a1"]));
    let (mut names, mut entries) = (Names::default(), Vec::new());
    for row in 0..table.rows() {
        if (names.intern(table.columns[name].get(row)) as usize) < row {
            return Err(table.place(Problem::file("this SNP has a frequency already"), row, name));
        }
        let frequency = table.number(row, value)?.filter(|frequency| (0.0..=1.0).contains(frequency));
        let frequency =
            frequency.ok_or_else(|| table.place(Problem::file("a frequency lies between 0 and 1"), row, value))?;
        entries.push((frequency, allele.map_or("", |allele| table.columns[allele].get(row))));
    }
    Ok((names, entries))
}

/// The frequency of the counted allele of each of the chip's SNPs.
pub fn frequencies_for(table: &Table, chip: &Chip) -> Result<Vec<f64>> {
    let (names, entries) = read_frequencies(table)?;
    let frequency = |(name, snp): (&str, &super::Snp)| match entries[names.find(name)? as usize] {
        (frequency, allele) if allele.is_empty() || allele == snp.alleles[0] || snp.alleles == ["", ""] => {
            Some(frequency)
        }
        (frequency, allele) => (allele == snp.alleles[1]).then_some(1.0 - frequency),
    };
    let found: Vec<Option<f64>> = chip.names.iter().zip(&chip.snps).map(frequency).collect();
    let absent: Vec<&str> =
        chip.names.iter().zip(&found).filter_map(|(name, found)| found.is_none().then_some(name)).collect();
    if !absent.is_empty() {
        let detail = format!("there is no frequency for an allele of these SNPs: {}", some_of(&absent));
        return Err(Problem::data(detail).in_file(&table.file).at("method.allele_frequencies"));
    }
    Ok(found.into_iter().flatten().collect())
}
