//! Genotypes as files that other programs read.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::{blupf90, plink};
use crate::genetics::inputs::genotypes::{Genotypes, Snp};
use crate::problem::{Problem, Result, excerpt};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum GenotypeFormat {
    /// A txt and its map
    Blupf90,
    /// A bed, with its bim and fam
    #[value(alias = "plink")]
    Bed,
    Vcf,
}

impl GenotypeFormat {
    /// That of the calls comes first.
    pub fn extensions(self) -> &'static [&'static str] {
        match self {
            Self::Blupf90 => &["txt", "map"],
            Self::Bed => &["bed", "bim", "fam"],
            Self::Vcf => &["vcf"],
        }
    }
}

/// Refuses names that would fall apart in a file: none of these formats can quote.
pub fn check_names<'a>(
    names: impl IntoIterator<Item = &'a str>,
    format: GenotypeFormat,
) -> Result<()> {
    let splits = |letter: char| match format {
        GenotypeFormat::Vcf => letter.is_control(),
        _ => letter.is_whitespace(),
    };
    let Some(name) = names.into_iter().find(|name| name.contains(splits)) else {
        return Ok(());
    };
    let detail = format!(
        "the name \"{}\" would be read as two in this format; VCF allows blanks, but no tabs",
        excerpt(name)
    );
    Err(Problem::data(detail).with_value(name).at("format"))
}

/// Writes `stem` with each of the format's extensions.
pub fn write_files(
    genotypes: Genotypes,
    format: GenotypeFormat,
    folder: &Path,
    stem: &str,
) -> Result<()> {
    check_names(
        genotypes.ids.iter().chain(genotypes.chip.names.iter()),
        format,
    )?;
    let create =
        |extension| File::create(folder.join(format!("{stem}.{extension}"))).map(BufWriter::new);
    let mut files: Vec<_> = format
        .extensions()
        .iter()
        .map(create)
        .collect::<io::Result<_>>()?;

    match &mut files[..] {
        [bed, bim, fam] => plink::write_bed(genotypes, [bed, bim, fam])?,
        [calls, map] => {
            // BLUPF90 wants every genotype to start in the same column.
            let width = genotypes.ids.iter().map(|id| id.chars().count()).max();
            blupf90::write(&genotypes, width.unwrap_or(0), calls)?;
            blupf90::write_map(&genotypes.chip, map)?;
        }
        files => write_vcf(genotypes, &mut files[0])?,
    }
    for file in &mut files {
        file.flush()?;
    }
    Ok(())
}

/// The counted allele and the other. Without letters they are B and A.
pub(super) fn letters<'a>(snp: &'a Snp, unseen: &'a str) -> [&'a str; 2] {
    if !snp.has_letters() {
        return ["B", "A"];
    }
    snp.alleles
        .each_ref()
        .map(|allele| if allele.is_empty() { unseen } else { allele })
}

pub(super) fn chromosome(snp: &Snp) -> &str {
    if snp.chromosome.is_empty() {
        "0"
    } else {
        &snp.chromosome
    }
}

/// The counted allele is ALT.
pub fn write_vcf(genotypes: Genotypes, out: &mut impl Write) -> io::Result<()> {
    let Genotypes {
        ids, chip, calls, ..
    } = genotypes;
    writeln!(out, "##fileformat=VCFv4.2")?;
    writeln!(
        out,
        "##FORMAT=<ID=GT,Number=1,Type=String,Description=\"Genotype\">"
    )?;
    for name in chip.chromosomes() {
        writeln!(out, "##contig=<ID={name}>")?;
    }
    let samples = Vec::from_iter(ids.iter()).join("\t");
    writeln!(
        out,
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{samples}"
    )?;

    let by_snp = calls.transposed(&calls.shelf()).map_err(io::Error::other)?;
    let field = |call: u8| [*b"\t0/0", *b"\t0/1", *b"\t1/1", *b"\t./."][usize::from(call)];
    for (at, (name, snp)) in chip.names.iter().zip(&chip.snps).enumerate() {
        let [counted, _] = letters(snp, ".");
        let [_, other] = letters(snp, "N");
        let position = snp.position.unwrap_or(0);
        write!(
            out,
            "{}\t{position}\t{name}\t{other}\t{counted}\t.\t.\t.\tGT",
            chromosome(snp)
        )?;
        out.write_all(Vec::from_iter(by_snp.row(at).into_iter().map(field)).as_flattened())?;
        writeln!(out)?;
    }
    Ok(())
}
