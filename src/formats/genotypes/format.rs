//! Telling a genotype file's format from its first lines.

use super::{blupf90, map};
use crate::formats::table::delimited::{Delimiter, sample};
use crate::formats::{ReadOptions, Source};
use crate::problem::{Problem, Result};

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Bed,
    Ped,
    Raw,
    Vcf,
    FinalReport,
    Blupf90,
    Dosages,
    /// A map, bim or fam.
    Companion,
}

impl Format {
    pub fn detect(source: &Source, options: &ReadOptions) -> Result<Self> {
        if source.head()?.starts_with(&[0x6c, 0x1b]) {
            return Ok(Self::Bed);
        }
        if source.is_spreadsheet()? {
            return Err(Problem::file(
                "genotypes are not read from a workbook; save the sheet as CSV",
            ));
        }

        let lines = sample(source, options, 12)?;
        let (Some(first), Some(last)) = (lines.first(), lines.last()) else {
            return Err(Problem::file("the file is empty"));
        };
        if lines
            .iter()
            .any(|line| line.starts_with("probeset_id") || line.starts_with("##annotation-file"))
        {
            let detail =
                "this is an Affymetrix Axiom report, which is not read; export it as PLINK or VCF";
            return Err(Problem::file(detail));
        }

        let first = first.trim_start_matches('"');
        let last_fields: Vec<&str> = Delimiter::detect(&lines).split(last).take(40).collect();
        let is_letter = |field: &&str| matches!(*field, "A" | "B" | "C" | "G" | "T");
        let has_letters = last_fields.len() > 7 && last_fields[6..].iter().any(is_letter);
        let is_companion = ["bim", "fam", "map"]
            .iter()
            .any(|extension| source.has_extension(extension));
        // A title such as "Batch 2024" looks like a row of a few calls.
        let digit_rows = lines.iter().filter(|line| blupf90::is_row(line));
        let has_digit_rows = 2 * digit_rows.clone().count() >= lines.len()
            || digit_rows.into_iter().any(|row| row.len() > 80);

        Ok(
            if first.starts_with("##fileformat=VCF") || first.starts_with("#CHROM\tPOS\tID\tREF") {
                Self::Vcf
            } else if is_companion || lines.iter().take(3).any(|line| map::has_header(line)) {
                Self::Companion
            } else if first.starts_with("#CHROM") {
                Self::Vcf
            } else if first.starts_with("[Header]")
                || first.starts_with("[Data]")
                || first.contains("Allele1 - ")
            {
                Self::FinalReport
            } else if first.split_whitespace().take(2).eq(["FID", "IID"]) {
                Self::Raw
            } else if source.has_extension("ped") || has_letters {
                Self::Ped
            } else if has_digit_rows {
                Self::Blupf90
            } else if source.base_name().to_lowercase().contains("map") && last_fields.len() <= 4 {
                Self::Companion
            } else {
                Self::Dosages
            },
        )
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Bed => "PLINK bed",
            Self::Ped => "PLINK ped",
            Self::Raw => "PLINK raw",
            Self::Vcf => "VCF",
            Self::FinalReport => "Illumina FinalReport",
            Self::Blupf90 => "BLUPF90",
            Self::Dosages | Self::Companion => "dosage table",
        }
    }

    pub fn counted_allele(self) -> &'static str {
        match self {
            Self::Bed => "the first allele of the bim",
            Self::Ped | Self::FinalReport => "B of A and B, and else the later letter",
            Self::Raw => "the allele in each heading",
            Self::Vcf => "the alternative allele",
            Self::Blupf90 | Self::Dosages | Self::Companion => {
                "the digits as they are; the file names no alleles"
            }
        }
    }
}
