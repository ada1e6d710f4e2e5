//! Batches of genotypes, joined on the SNPs that all of them have.

use super::{Alignment, Chip, Genotypes, Side, Snp};
use crate::genetics::inputs::data::{Names, Texts};
use crate::numerics::packed::Packed;
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

/// The code of the warning that a smaller chip has cost every animal a part of its SNPs.
pub const SNPS_LOST: &str = "snps_lost_to_smaller_chip";
/// From this share of a batch's SNPs on.
const GRAVE_LOSS: f64 = 0.05;
/// A batch with no more than this share of the animals gets missing calls where its alleles do not
/// match,
const SMALL_BATCH: f64 = 0.1;
/// as long as that concerns no more than this share of the SNPs.
const FEW_UNMATCHED: f64 = 0.05;

pub struct Merged {
    pub genotypes: Genotypes,
    pub warnings: Vec<Warning>,
    /// The file and the animals of each batch whose alleles no letters confirm and no user vouches
    /// for.
    pub unconfirmed: Vec<(String, Names)>,
}

/// The result has the first batch's SNP order and counted alleles.
pub fn merge(mut batches: Vec<Genotypes>, min_overlap: f64) -> Result<Merged> {
    if batches.len() == 1 {
        return Ok(Merged {
            genotypes: batches.remove(0),
            warnings: Vec::new(),
            unconfirmed: Vec::new(),
        });
    }

    let (chip, mut alignments) = align(&batches)?;
    let shared = shared_snps(&batches, &alignments);
    check_overlap(&batches, shared.len(), min_overlap)?;
    let mut warnings = Vec::from_iter(warn_of_loss(&batches, &alignments, shared.len()));

    let alleles_trusted = batches.iter().all(|batch| batch.alleles_trusted);
    let mut ids = Texts::default();
    let mut calls = Vec::new();
    let mut unshared = Vec::new();
    let mut unconfirmed = Vec::new();
    for (batch, alignment) in batches.into_iter().zip(&mut alignments) {
        alignment.columns = shared
            .iter()
            .map(|&snp| alignment.columns[snp as usize])
            .collect();
        warnings.append(&mut alignment.warnings);
        unshared.extend(unshared_snps(&batch, &chip, &shared, alignment));
        for id in batch.ids.iter() {
            ids.push(id);
        }
        calls.push(batch.calls.with_columns(&alignment.columns));
        if alignment.is_unconfirmed {
            unconfirmed.push((batch.file, batch.ids));
        }
    }

    warnings.extend(Warning::listing(
        "snp_not_shared",
        "SNPs that are not in every batch, left out",
        unshared,
    ));

    let (merged, resent) = Genotypes::new(
        "the merged genotypes",
        &ids,
        &[],
        chip.select(&shared),
        Packed::stacked(shared.len(), calls),
    )?;
    warnings.extend(resent);

    Ok(Merged {
        genotypes: Genotypes {
            alleles_trusted,
            ..merged
        },
        warnings,
        unconfirmed,
    })
}

/// The first batch's chip with what the later ones add to it, and each batch's position in it.
fn align(batches: &[Genotypes]) -> Result<(Chip, Vec<Alignment>)> {
    let first = &batches[0];
    let first_tallies = first.tallies()?;
    let mut chip = first.chip.clone();
    let mut alignments = vec![Alignment::identity(chip.len())];
    for batch in &batches[1..] {
        let target = Side {
            chip: &chip,
            tallies: &first_tallies,
        };
        let source = Side {
            chip: &batch.chip,
            tallies: &batch.tallies()?,
        };
        let alignment = Alignment::new(
            target,
            source,
            &batch.file,
            first.alleles_trusted || batch.alleles_trusted,
        )?;

        for &snp in &alignment.unsettled_in_target {
            alignments[0].columns[snp] = None;
            chip.snps[snp].alleles = Default::default();
        }

        for (snp, column) in alignment.columns.iter().enumerate() {
            let Some(column) = column else { continue };
            complete(
                &mut chip.snps[snp],
                &batch.chip.snps[column.position as usize],
                column.is_swapped,
            );
            if batch.chip.is_sex_linked(column.position as usize) && !chip.is_sex_linked(snp) {
                chip.sex_chromosomes.push(chip.snps[snp].chromosome.clone());
            }
        }
        alignments.push(alignment);
    }

    Ok((chip, alignments))
}

/// A later batch may show an allele, or give a position, that no earlier one had.
fn complete(snp: &mut Snp, source: &Snp, is_swapped: bool) {
    for allele in 0..2 {
        let [same, other] =
            [allele, 1 - allele].map(|at| &source.alleles[at ^ usize::from(is_swapped)]);
        // Equal letters on the known side show that the strand is the same.
        if snp.alleles[allele].is_empty() && !other.is_empty() && *other == snp.alleles[1 - allele]
        {
            snp.alleles[allele] = same.clone();
        }
    }
    if snp.chromosome.is_empty() {
        snp.chromosome = source.chromosome.clone();
        snp.position = source.position;
    }
}

fn shared_snps(batches: &[Genotypes], alignments: &[Alignment]) -> Vec<u32> {
    let animals: usize = batches.iter().map(|batch| batch.ids.len()).sum();
    let mut is_shared = vec![true; alignments[0].columns.len()];
    for (batch, alignment) in batches.iter().zip(alignments).skip(1) {
        let is_small = batch.ids.len() as f64 <= SMALL_BATCH * animals as f64;
        let keeps_unmatched =
            is_small && alignment.unmatched.len() as f64 <= FEW_UNMATCHED * is_shared.len() as f64;
        for (snp, is_shared) in is_shared.iter_mut().enumerate() {
            let is_kept = || keeps_unmatched && alignment.unmatched.binary_search(&snp).is_ok();
            *is_shared &= alignment.columns[snp].is_some() || is_kept();
        }
    }
    (0..is_shared.len() as u32)
        .filter(|&snp| is_shared[snp as usize])
        .collect()
}

fn check_overlap(batches: &[Genotypes], shared: usize, min_overlap: f64) -> Result<()> {
    let falls_short =
        |batch: &&Genotypes| shared == 0 || (shared as f64) < min_overlap * batch.chip.len() as f64;
    let Some(batch) = batches.iter().find(falls_short) else {
        return Ok(());
    };
    let detail = format!(
        "the batches share only {shared} of this one's {} SNPs. Set \"impute\": true to impute \
         them to the first one's chip, or lower the limit to use the shared SNPs alone",
        batch.chip.len()
    );
    Err(Problem::data(detail)
        .in_file(&batch.file)
        .at("qc.min_chip_overlap"))
}

fn warn_of_loss(batches: &[Genotypes], alignments: &[Alignment], shared: usize) -> Option<Warning> {
    let loss = |batch: &Genotypes| 1.0 - shared as f64 / batch.chip.len() as f64;
    let losers = batches
        .iter()
        .enumerate()
        .filter(|(_, batch)| loss(batch) >= GRAVE_LOSS);
    let (largest, loser) = losers.max_by_key(|(_, batch)| batch.ids.len())?;
    let matched = |at: &usize| alignments[*at].columns.iter().flatten().count();
    let others = (0..batches.len()).filter(|&at| at != largest);
    let smallest = &batches[others.min_by_key(matched)?];

    let detail = format!(
        "Every animal is evaluated on only {shared} SNPs: the {} animals of {} lose {:.0}% of \
         their {}, because the chip of the {} animals of {} lacks them. Set \
         \"impute\": true, with the larger chip first; or leave their file out, so that they are \
         evaluated by pedigree; or raise qc.min_chip_overlap to have such a run refused",
        loser.ids.len(),
        loser.file,
        100.0 * loss(loser),
        loser.chip.len(),
        smallest.ids.len(),
        smallest.file
    );
    Some(Warning::new(SNPS_LOST, detail))
}

fn unshared_snps(
    batch: &Genotypes,
    chip: &Chip,
    shared: &[u32],
    alignment: &Alignment,
) -> Vec<Finding> {
    let mut is_used = vec![false; batch.chip.len()];
    for (&snp, column) in shared.iter().zip(&alignment.columns) {
        let by_name = || batch.chip.names.find(chip.names.get(snp as usize));
        if let Some(position) = column.map(|column| column.position).or_else(by_name) {
            is_used[position as usize] = true;
        }
    }

    let unused = batch
        .chip
        .names
        .iter()
        .zip(is_used)
        .filter(|(_, is_used)| !is_used);
    unused
        .map(|(name, _)| Finding::new(name).noting(&batch.file))
        .collect()
}
