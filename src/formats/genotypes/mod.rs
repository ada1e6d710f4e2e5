//! Genotype files. Each reader streams its file into packed calls; the format is told from the bytes, and the
//! files that belong to it from their names.

pub mod blupf90;
mod dosages;
mod illumina;
mod letters;
mod map;
pub mod plink;
mod vcf;

use super::table::delimited::{Delimiter, sample};
use super::{ReadOptions, Source};
use crate::genetics::data::Texts;
use crate::genetics::genotypes::{Chip, Genotypes, merge};
use crate::genetics::request::Qc;
use crate::numerics::packed::Packed;
use crate::problem::{Problem, Result, some_of};
use crate::warning::{Finding, Warning};

/// What every reader gives.
struct Samples {
    ids: Texts,
    /// Empty where samples are not on lines of their own.
    lines: Vec<u32>,
    chip: Chip,
    calls: Packed,
    warnings: Vec<Warning>,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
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
    fn detect(source: &Source, options: &ReadOptions) -> Result<Self> {
        if source.head()?.starts_with(&[0x6c, 0x1b]) {
            return Ok(Self::Bed);
        }
        if source.is_spreadsheet()? {
            return Err(Problem::file("genotypes are not read from a workbook; save the sheet as CSV"));
        }
        let lines = sample(source, options, 12)?;
        let first = lines.first().ok_or_else(|| Problem::file("the file is empty"))?.trim_start_matches('"');
        let last: Vec<&str> = Delimiter::detect(&lines).split(&lines[lines.len() - 1]).take(40).collect();
        let is_letter = |field: &&str| matches!(*field, "A" | "B" | "C" | "G" | "T");
        Ok(if ["bim", "fam", "map"].iter().any(|extension| source.has_extension(extension)) || map::has_header(first) {
            Self::Companion
        } else if first.starts_with("##fileformat=VCF") || first.starts_with("#CHROM") {
            Self::Vcf
        } else if lines.iter().any(|line| line.starts_with("probeset_id") || line.starts_with("##annotation-file")) {
            return Err(Problem::file(
                "this is an Affymetrix Axiom report, which is not read; export it as PLINK or VCF",
            ));
        } else if first.starts_with("[Header]") || first.starts_with("[Data]") || first.contains("Allele1 - ") {
            Self::FinalReport
        } else if first.split_whitespace().take(2).eq(["FID", "IID"]) {
            Self::Raw
        } else if source.has_extension("ped") || (last.len() > 7 && last[6..].iter().any(is_letter)) {
            Self::Ped
        } else if lines.iter().any(|line| blupf90::is_row(line)) {
            Self::Blupf90
        } else if source.base_name().to_lowercase().contains("map") && last.len() <= 4 {
            Self::Companion
        } else {
            Self::Dosages
        })
    }

    fn name(self) -> &'static str {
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
}

/// Reads every genotype file among `sources`, and merges them. Returns the name of the first one's format too.
pub fn read(sources: &[Source], options: &ReadOptions) -> Result<(Genotypes, &'static str, Vec<Warning>)> {
    let detect =
        |source| Ok((source, Format::detect(source, options).map_err(|problem| problem.in_file(&source.name))?));
    let files: Vec<(&Source, Format)> = sources.iter().map(detect).collect::<Result<_>>()?;
    let (companions, data): (Vec<_>, Vec<_>) = files.into_iter().partition(|(_, format)| *format == Format::Companion);
    let (mut batches, mut warnings, mut used) = (Vec::new(), Vec::new(), Vec::new());
    for &(source, format) in &data {
        let mut companion = |extension: Option<&str>| {
            let is_map = |other: &Source| !other.has_extension("bim") && !other.has_extension("fam");
            let fitting = companions
                .iter()
                .map(|(other, _)| *other)
                .filter(|other| extension.map_or(is_map(other), |wanted| other.has_extension(wanted)));
            let found = fitting
                .clone()
                .find(|other| other.stem() == source.stem())
                .or(fitting.clone().next().filter(|_| fitting.count() == 1));
            used.extend(found.map(|found| &found.path));
            found
        };
        let needed = |what: &str| {
            Problem::file(format!("a {} file needs its {what} beside it, under the same name", format.name()))
        };
        let mut read = || match format {
            Format::Bed => plink::read_bed(
                source,
                companion(Some("bim")).ok_or_else(|| needed(".bim"))?,
                companion(Some("fam")).ok_or_else(|| needed(".fam"))?,
                options,
            ),
            Format::Ped => {
                plink::read_ped(source, map::read(companion(None).ok_or_else(|| needed(".map"))?, options)?, options)
            }
            Format::Vcf => vcf::read(source, options),
            Format::FinalReport => {
                illumina::read(source, companion(None).map(|map| map::read(map, options)).transpose()?, options)
            }
            Format::Blupf90 => {
                blupf90::read(source, companion(None).map(|map| map::read(map, options)).transpose()?, options)
            }
            Format::Raw | Format::Dosages | Format::Companion => dosages::read(source, format == Format::Raw, options),
        };
        let samples = read().map_err(|problem| problem.in_file(&source.name))?;
        let (genotypes, repeats) =
            Genotypes::new(&source.name, &samples.ids, &samples.lines, samples.chip, samples.calls)?;
        warnings.extend(samples.warnings.into_iter().chain(repeats));
        batches.push(genotypes);
    }
    let Some(&(_, format)) = data.first() else {
        let names: Vec<&String> = sources.iter().map(|source| &source.name).collect();
        let detail = format!(
            "there are no genotypes in {}: a map, bim or fam is sent together with its genotype file",
            some_of(&names)
        );
        return Err(Problem::file(detail).in_file(names[0]));
    };
    let unused = companions
        .iter()
        .filter(|(source, _)| !used.contains(&&source.path))
        .map(|(source, _)| Finding::new(&source.name));
    warnings.extend(Warning::listing("file_not_used", "Files that no genotype file needed", unused));
    let (genotypes, merged) = merge(batches, Qc::default().min_chip_overlap)?;
    warnings.extend(merged);
    Ok((genotypes, format.name(), warnings))
}
