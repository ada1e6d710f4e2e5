//! The SNPs of a genotype file, and how one file's SNPs and alleles match another's.

use super::Tally;
use crate::genetics::data::Names;
use crate::numerics::packed::MISSING;
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

/// Fields that the file does not give are empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snp {
    pub chromosome: String,
    pub position: Option<i64>,
    /// The counted allele, then the other.
    pub alleles: [String; 2],
}

#[derive(Clone, Debug, Default)]
pub struct Chip {
    pub names: Names,
    pub snps: Vec<Snp>,
    /// False where the names are only positions in the file, from "1".
    pub named: bool,
}

impl Chip {
    pub fn unnamed(count: usize) -> Self {
        let names = Names::from_distinct((1..=count).map(|position| position.to_string()).collect());
        Self { names, snps: vec![Snp::default(); count], named: false }
    }

    /// Adds a SNP. One without a name is called after its place; a name that came before is an error.
    pub fn push(&mut self, name: &str, snp: Snp) -> Result<()> {
        let place = || format!("{}:{}", snp.chromosome, snp.position.unwrap_or_default());
        let name = if matches!(name, "" | ".") { place() } else { name.into() };
        let number = self.names.intern(&name) as usize;
        if number < self.snps.len() {
            let detail = format!("SNP {} has the same name as SNP {}", self.snps.len() + 1, number + 1);
            return Err(Problem::file(detail).with_value(&name));
        }
        self.named = true;
        self.snps.push(snp);
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.snps.len()
    }

    pub fn select(&self, kept: &[u32]) -> Self {
        Self {
            names: Names::from_distinct(kept.iter().map(|&snp| self.names.get(snp as usize)).collect()),
            snps: kept.iter().map(|&snp| self.snps[snp as usize].clone()).collect(),
            named: self.named,
        }
    }

    fn uses_ab_letters(&self) -> bool {
        self.snps.iter().any(|snp| snp.alleles.iter().any(|allele| allele == "B"))
    }

    fn uses_bases(&self) -> bool {
        self.snps.iter().flat_map(|snp| &snp.alleles).any(|allele| matches!(&**allele, "C" | "G" | "T"))
    }
}

/// For each SNP of a target chip: its column in another file, and whether that file counts the other allele.
pub struct Alignment {
    pub columns: Vec<Option<(u32, bool)>>,
    pub warnings: Vec<Warning>,
}

fn complement(allele: &str) -> &str {
    match allele {
        "A" => "T",
        "T" => "A",
        "C" => "G",
        "G" => "C",
        other => other,
    }
}

/// Whether `source` counts the target's other allele, or `None` where they cannot be one SNP.
fn is_swapped(target: [&str; 2], source: [&str; 2]) -> Option<bool> {
    let fits = |a: &str, b: &str, rival: &str, other_rival: &str| {
        a == b || (a.is_empty() && b != rival) || (b.is_empty() && a != other_rival)
    };
    let pairs = |[a, b]: [&str; 2]| fits(target[0], a, target[1], b) && fits(target[1], b, target[0], a);
    [false, true].into_iter().find(|&swap| pairs(if swap { [source[1], source[0]] } else { source }))
}

/// Whether two frequencies are mirror images, where they are far enough from one half to tell.
fn frequencies_mirror(target: Tally, source: Tally) -> Option<bool> {
    let side = |tally: Tally| {
        let distance = tally.frequency()? - 0.5;
        (distance.abs() > 0.1 + 1.0 / (2.0 * tally.called).sqrt()).then_some(distance > 0.0)
    };
    Some(side(target)? != side(source)?)
}

impl Alignment {
    /// SNPs match by name, and alleles by letter, on either strand. A/T and C/G SNPs read the same on both strands:
    /// they follow the letters where the files show no change of strand, and else their frequencies or nothing.
    pub fn new(
        (target, target_tallies): (&Chip, &[Tally]),
        (source, tallies): (&Chip, &[Tally]),
        file: &str,
    ) -> Result<Self> {
        let refuse = |detail: String| Err(Problem::data(detail).in_file(file));
        if !(target.named && source.named) && target.len() != source.len() {
            let (own, wanted) = (source.len(), target.len());
            return refuse(format!(
                "{own} SNPs do not match {wanted}, and without names on both sides they match only by position; add a map"
            ));
        }
        if (target.uses_ab_letters() && source.uses_bases()) || (target.uses_bases() && source.uses_ab_letters()) {
            return refuse(
                "one file has alleles as A/B and the other as bases, which cannot be matched; export both alike".into(),
            );
        }
        let (mut columns, mut palindromes) = (vec![None; target.len()], Vec::new());
        let (mut turned, mut foreign, mut doubtful) = (Vec::new(), Vec::new(), Vec::new());
        for (snp, name) in target.names.iter().enumerate() {
            let column = if target.named && source.named { source.names.find(name) } else { Some(snp as u32) };
            let Some(column) = column else { continue };
            let [wanted, own] =
                [&target.snps[snp], &source.snps[column as usize]].map(|snp| snp.alleles.each_ref().map(|a| &**a));
            let finding = || {
                Finding::new(name)
                    .noting(format!("{}/{} in {file}, against {}/{}", own[0], own[1], wanted[0], wanted[1]))
            };
            let (same_strand, other_strand) = (is_swapped(wanted, own), is_swapped(wanted, own.map(complement)));
            columns[snp] = same_strand.or(other_strand).map(|swapped| (column, swapped));
            match (same_strand, other_strand) {
                (Some(one), Some(other)) if one != other => palindromes.push((snp, column, finding())),
                (None, Some(_)) => turned.push(finding()),
                (None, None) => foreign.push(finding()),
                _ => {}
            }
        }
        for (snp, column, finding) in palindromes.into_iter().filter(|_| !turned.is_empty()) {
            columns[snp] =
                frequencies_mirror(target_tallies[snp], tallies[column as usize]).map(|swapped| (column, swapped));
            doubtful.extend(columns[snp].is_none().then_some(finding));
        }
        // Without letters nothing shows which allele is counted, except the frequencies as a whole.
        let votes = columns.iter().zip(target_tallies).filter_map(|(column, target)| {
            let (column, swapped) = (*column)?;
            Some(frequencies_mirror(*target, tallies[column as usize])? != swapped)
        });
        let (against, total) =
            votes.fold((0, 0), |(against, total), mirrored| (against + usize::from(mirrored), total + 1));
        if total >= 50 && 10 * against > 3 * total {
            return refuse(format!(
                "{against} of {total} allele frequencies mirror those of the first genotypes, so the files count different alleles; \
                 send files that name their alleles, or count the same ones"
            ));
        }
        let swapped = (0..target.len()).filter(|&snp| columns[snp].is_some_and(|(_, swapped)| swapped));
        let swapped = swapped.map(|snp| Finding::new(target.names.get(snp)).noting(file));
        let warnings = [
            Warning::listing("alleles_swapped", "SNPs that counted the other allele, put right", swapped),
            Warning::listing("strand_turned", "SNPs on the other strand, put right", turned),
            Warning::listing("strand_unsettled", "A/T and C/G SNPs whose strand cannot be settled, left out", doubtful),
            Warning::listing("alleles_differ", "SNPs whose alleles do not match, left out", foreign),
        ];
        Ok(Self { warnings: warnings.into_iter().flatten().collect(), columns })
    }

    /// A row of the other file as the target counts it, missing where that file has nothing.
    pub fn apply(&self, calls: &[u8]) -> Vec<u8> {
        let call =
            |column: &Option<(u32, bool)>| match column.map(|(column, swapped)| (calls[column as usize], swapped)) {
                None | Some((MISSING, _)) => MISSING,
                Some((copies, true)) => 2 - copies,
                Some((copies, false)) => copies,
            };
        self.columns.iter().map(call).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn align(pairs: &[(&str, &str)], frequencies: [f64; 2]) -> Vec<Option<bool>> {
        let chip = |letters: Vec<&str>| {
            let mut chip = Chip::default();
            for (name, letters) in letters.into_iter().enumerate() {
                let (counted, other) = letters.split_once('/').unwrap();
                chip.push(&name.to_string(), Snp { alleles: [counted.into(), other.into()], ..Snp::default() })
                    .unwrap();
            }
            chip
        };
        let (target, source) = pairs.iter().copied().unzip();
        let tallies = frequencies.map(|p| vec![Tally { called: 100.0, copies: 200.0 * p }; pairs.len()]);
        let alignment = Alignment::new((&chip(target), &tallies[0]), (&chip(source), &tallies[1]), "b").unwrap();
        alignment.columns.into_iter().map(|column| column.map(|(_, swapped)| swapped)).collect()
    }

    #[test]
    fn letters_settle_swaps_and_strands() {
        let pairs = [
            ("A/G", "A/G"),
            ("A/G", "G/A"),
            ("A/G", "T/C"),
            ("A/G", "C/T"),
            ("A/G", "A/C"),
            ("A/G", "/A"),
            ("/G", "G/A"),
            ("A/G", "/"),
        ];
        let expected = [Some(false), Some(true), Some(false), Some(true), None, Some(true), Some(true), Some(false)];
        assert_eq!(align(&pairs, [0.5; 2]), expected);
    }

    #[test]
    fn palindromes_follow_letters_only_while_no_strand_differs() {
        assert_eq!(align(&[("A/G", "G/A"), ("A/T", "T/A")], [0.5; 2])[1], Some(true));
        assert_eq!(align(&[("A/G", "T/C"), ("A/T", "T/A")], [0.5; 2])[1], None);
        assert_eq!(align(&[("A/G", "T/C"), ("A/T", "T/A")], [0.2, 0.25])[1], Some(false));
        assert_eq!(align(&[("A/G", "T/C"), ("C/G", "C/G")], [0.2, 0.75])[1], Some(true));
    }
}
