//! The SNPs of a genotype file.

use crate::genetics::inputs::data::Names;
use crate::problem::{Problem, Result};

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
    /// Those that are not known by their names, such as X and Y are.
    pub sex_chromosomes: Vec<String>,
}

impl Snp {
    pub fn has_letters(&self) -> bool {
        self.alleles.iter().any(|allele| !allele.is_empty())
    }
}

/// In upper case, and without "chr" or "BTA".
pub fn plain_chromosome(name: &str) -> String {
    let name = name.to_uppercase();
    ["CHR", "BTA"]
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix))
        .unwrap_or(&name)
        .into()
}

impl Chip {
    pub fn unnamed(count: usize) -> Self {
        let names =
            Names::from_distinct((1..=count).map(|position| position.to_string()).collect());
        Self {
            names,
            snps: vec![Snp::default(); count],
            named: false,
            sex_chromosomes: Vec::new(),
        }
    }

    /// Adds a SNP. One without a name is called after its location; a name that came before is an
    /// error.
    pub fn push(&mut self, name: &str, snp: Snp) -> Result<()> {
        let location = || format!("{}:{}", snp.chromosome, snp.position.unwrap_or_default());
        let name = if matches!(name, "" | ".") {
            location()
        } else {
            name.into()
        };
        let number = self.names.intern(&name) as usize;

        if number < self.snps.len() {
            let detail = format!(
                "SNP {} has the same name as SNP {}",
                self.snps.len() + 1,
                number + 1
            );
            return Err(Problem::file(detail).with_value(&name));
        }

        self.named = true;
        self.snps.push(snp);
        Ok(())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.snps.len()
    }

    pub fn select(&self, kept: &[u32]) -> Self {
        Self {
            names: Names::from_distinct(
                kept.iter()
                    .map(|&snp| self.names.get(snp as usize))
                    .collect(),
            ),
            snps: kept
                .iter()
                .map(|&snp| self.snps[snp as usize].clone())
                .collect(),
            named: self.named,
            sex_chromosomes: self.sex_chromosomes.clone(),
        }
    }

    /// Takes each SNP's chromosome and position from a map that has its name.
    pub fn locate_by(&mut self, map: &Self) {
        for (name, snp) in self.names.iter().zip(&mut self.snps) {
            if let Some(mapped) = map.names.find(name).map(|at| &map.snps[at as usize]) {
                snp.chromosome = mapped.chromosome.clone();
                snp.position = mapped.position;
            }
        }
    }

    /// In the order in which they come.
    pub fn chromosomes(&self) -> Vec<String> {
        let mut names = Names::default();
        for snp in self.snps.iter().filter(|snp| !snp.chromosome.is_empty()) {
            names.intern(&snp.chromosome);
        }
        names.iter().map(String::from).collect()
    }

    /// Mitochondria count too: they come from one parent.
    pub fn is_sex_chromosome(&self, name: &str) -> bool {
        let has_letter_at_end = !name.ends_with(|last: char| last.is_ascii_digit());
        let is_named = has_letter_at_end
            && matches!(
                &*plain_chromosome(name),
                "X" | "Y" | "XY" | "Z" | "W" | "M" | "MT"
            );
        is_named || self.sex_chromosomes.iter().any(|listed| listed == name)
    }

    pub fn is_sex_linked(&self, snp: usize) -> bool {
        self.is_sex_chromosome(&self.snps[snp].chromosome)
    }

    pub(super) fn uses_ab_letters(&self) -> bool {
        self.snps
            .iter()
            .any(|snp| snp.alleles.iter().any(|allele| allele == "B"))
    }

    pub(super) fn uses_bases(&self) -> bool {
        self.snps
            .iter()
            .flat_map(|snp| &snp.alleles)
            .any(|allele| matches!(&**allele, "C" | "G" | "T"))
    }
}
