//! PLINK 1: bed with its bim and fam, and ped with its map. An animal's identifier is its IID.

use std::io::{self, Write};

use super::letters::{Call, LetterCalls};
use super::writing::{chromosome, letters};
use super::{Samples, bed};
use crate::formats::lines::Lines;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::inputs::data::Texts;
use crate::genetics::inputs::genotypes::{Chip, Genotypes};
use crate::numerics::packed::Shelf;
use crate::problem::{Result, excerpt};
use crate::warning::Finding;

/// `options` are the fam's.
pub(super) fn read_bed(
    bed: &Source,
    chip: Chip,
    fam: &Source,
    options: &ReadOptions,
) -> Result<Samples> {
    let mut lines = Lines::open(fam, options)?;
    let ids = read_fam(&mut lines, chip.len(), &bed.shelf)?;
    Ok(Samples {
        calls: bed::read(bed, ids.len(), chip.len())?,
        ids,
        lines: Vec::new(),
        chip,
        notes: lines.into_notes(),
    })
}

pub(super) fn read_ped(source: &Source, chip: Chip, options: &ReadOptions) -> Result<Samples> {
    let mut lines = Lines::open(source, options)?;
    let mut calls = LetterCalls::new(&source.shelf);
    let mut ids = Texts::default();
    let mut numbers = Vec::new();
    while lines.next_uncommented()? {
        let mut fields = lines.text().split_ascii_whitespace();
        let id = fields.nth(1).unwrap_or_default();
        // The two alleles of a SNP may stand apart or together.
        let letters: Vec<u8> = fields.skip(4).flat_map(str::bytes).collect();
        if letters.len() != 2 * chip.len() {
            let detail = format!(
                "{} has {} one-letter alleles, but the map's {} SNPs need {}",
                excerpt(id),
                letters.len(),
                chip.len(),
                2 * chip.len()
            );
            return Err(lines.fault(detail).about([id]));
        }

        for (snp, pair) in letters.as_chunks::<2>().0.iter().enumerate() {
            let call = Call {
                sample: ids.len(),
                id,
                snp,
                name: chip.names.get(snp),
            };
            calls
                .set(call, *pair)
                .map_err(|problem| lines.here(problem))?;
        }
        ids.push(id);
        numbers.push(lines.number);
    }

    Ok(Samples {
        lines: numbers,
        ..calls.finish(ids, chip, lines.into_notes())?
    })
}

/// In PLINK's files a negative position excludes a SNP.
pub(super) fn without_negative_positions(mut samples: Samples) -> Samples {
    let is_excluded = |&snp: &u32| {
        samples.chip.snps[snp as usize]
            .position
            .is_some_and(|position| position < 0)
    };
    let (excluded, kept): (Vec<u32>, Vec<u32>) =
        (0..samples.chip.len() as u32).partition(is_excluded);
    if excluded.is_empty() {
        return samples;
    }

    let findings = excluded
        .iter()
        .map(|&snp| Finding::new(samples.chip.names.get(snp as usize)));
    samples.notes.list(
        "negative_position",
        "SNPs with a negative position, left out as PLINK does",
        findings,
    );
    Samples {
        chip: samples.chip.select(&kept),
        calls: samples.calls.select_columns(kept),
        ..samples
    }
}

pub fn write_bed(genotypes: Genotypes, [bed, bim, fam]: [&mut dyn Write; 3]) -> io::Result<()> {
    for id in genotypes.ids.iter() {
        writeln!(fam, "0 {id} 0 0 0 -9")?;
    }
    for (name, snp) in genotypes.chip.names.iter().zip(&genotypes.chip.snps) {
        let [counted, other] = letters(snp, "0");
        writeln!(
            bim,
            "{}\t{name}\t0\t{}\t{counted}\t{other}",
            chromosome(snp),
            snp.position.unwrap_or(0)
        )?;
    }

    bed::write(&genotypes.calls, bed)
}

fn read_fam(lines: &mut Lines, snps: usize, shelf: &Shelf) -> Result<Texts> {
    let mut ids = Texts::default();
    while lines.next_uncommented()? {
        let id =
            lines.text().split_whitespace().nth(1).ok_or_else(|| {
                lines.fault("a line of a fam has a family and then an identifier")
            })?;
        ids.push(id);
        limits::check_calls(ids.len(), snps, shelf).map_err(|problem| lines.here(problem))?;
    }

    Ok(ids)
}
