//! A new animal's calls: put in the order of the evaluation's SNPs, and checked.

use rayon::prelude::*;

use super::{AlleleSource, NewAnimal, Predictor};
use crate::genetics::inputs::genotypes::{Alignment, FlipEvidence, Genotypes, Side, WAYS_OUT};
use crate::genetics::inputs::pedigree::{Herdbook, NONE};
use crate::numerics::packed::{Concordance, MISSING, pack};
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::warning::Warning;

pub(super) fn call_at(words: &[u32], snp: usize) -> u8 {
    (words[snp / 16] >> (2 * (snp % 16))) as u8 & MISSING
}

impl Predictor {
    /// Calls in the order of the first dataset as it was uploaded, cut down to the SNPs that passed
    /// QC.
    pub fn select_calls(&self, calls: &[u8]) -> Result<Vec<u32>> {
        self.check_snp_count(calls.len())?;
        let (_, positions) = &self.genomic.uploaded;
        Ok(pack(&Vec::from_iter(
            positions.iter().map(|&position| calls[position as usize]),
        )))
    }

    fn check_snp_count(&self, calls: usize) -> Result<()> {
        let (count, _) = self.genomic.uploaded;
        if calls == count {
            return Ok(());
        }
        Err(Problem::data(format!(
            "the genotype has {calls} calls, but the evaluation's first dataset has {count} SNPs"
        )))
    }

    /// By SNP name where both sides have names, and else by position in the evaluation's first
    /// dataset. The inner error is every animal's own.
    fn align(&self, genotypes: &Genotypes) -> Result<Result<Alignment>> {
        let target = Side {
            chip: &self.genomic.chip,
            tallies: &self.tallies,
        };
        let tallies = genotypes.tallies()?;
        let source = Side {
            chip: &genotypes.chip,
            tallies: &tallies,
        };
        if target.chip.named && source.chip.named {
            return Alignment::new(target, source, &genotypes.file, genotypes.alleles_trusted)
                .map(Ok);
        }

        if let Err(problem) = self.check_snp_count(genotypes.chip.len()) {
            return Ok(Err(problem));
        }
        let (_, positions) = &self.genomic.uploaded;
        let positions = Vec::from_iter(positions.iter().copied().map(Some));
        Alignment::at_columns(
            target,
            source,
            &positions,
            &genotypes.file,
            genotypes.alleles_trusted,
        )
        .map(Ok)
    }

    /// The animals of a genotype file, parents first, with any parents from `pedigree`.
    pub fn animals_of(
        &self,
        genotypes: &Genotypes,
        pedigree: Option<&Herdbook>,
        progress: &Progress,
    ) -> Result<(Vec<NewAnimal>, Vec<Warning>)> {
        let alignment = self.align(genotypes)?;
        let alleles = match &alignment {
            _ if genotypes.alleles_trusted => AlleleSource::Trusted,
            Ok(alignment) if !alignment.is_unconfirmed => AlleleSource::Letters,
            _ => AlleleSource::Nothing,
        };

        let place_in_pedigree = |row: usize| pedigree?.ids.find(genotypes.ids.get(row));
        let mut rows = Vec::from_iter(0..genotypes.ids.len());
        // A pedigree's order puts parents before their progeny.
        rows.sort_by_cached_key(|&row| place_in_pedigree(row));

        let animal = |row: usize| {
            progress.check()?;
            let parents = pedigree.zip(place_in_pedigree(row)).map(|(book, at)| {
                book.parents[at as usize]
                    .map(|parent| (parent != NONE).then(|| book.ids.get(parent as usize).into()))
            });
            let aligned = alignment
                .as_ref()
                .map(|alignment| pack(&alignment.apply(&genotypes.calls.row(row))));
            Ok(NewAnimal {
                id: genotypes.ids.get(row).into(),
                parents: parents.unwrap_or_default(),
                calls: aligned.map_err(Problem::clone),
                alleles,
            })
        };

        let animals = rows.into_par_iter().map(animal).collect::<Result<_>>()?;
        Ok((
            animals,
            alignment
                .map(|alignment| alignment.warnings)
                .unwrap_or_default(),
        ))
    }

    /// Returns any doubt about the animal's alleles.
    pub(super) fn check_calls(
        &self,
        calls: &[u32],
        alleles: AlleleSource,
    ) -> Result<Option<Warning>> {
        let snps = self.genomic.markers.snps();
        let rate = Concordance::new(calls, calls, snps).compared as f64 / snps as f64;
        if rate < self.min_call_rate || rate == 0.0 {
            let detail = format!(
                "only {:.1}% of the evaluation's SNPs have a call, and its limit is {}%",
                100.0 * rate,
                100.0 * self.min_call_rate
            );
            return Err(Problem::data(detail));
        }
        self.check_alleles(calls, alleles)
    }

    fn check_alleles(&self, calls: &[u32], alleles: AlleleSource) -> Result<Option<Warning>> {
        let evidence = FlipEvidence::of_animal(&self.tallies, |snp| call_at(calls, snp));
        let mirrored = format!(
            "at about {}% of its SNPs this genotype seems to count the other allele than the \
             evaluation does",
            evidence.percent()
        );
        let refusal = match alleles {
            // Only a mirror image is surely a mistake; digits of another breed are the caller's
            // affair.
            AlleleSource::Request if evidence.exceeds(0.7) => {
                Some("Exchange its 0 and 2, or send the lab's file")
            }
            AlleleSource::Letters | AlleleSource::Nothing if evidence.exceeds(0.25) => {
                Some(WAYS_OUT)
            }
            _ => None,
        };

        if let Some(way_out) = refusal {
            return Err(Problem::data(format!("{mirrored}. {way_out}")));
        }

        Ok(if evidence.exceeds(0.07) {
            Some(Warning::new(
                "alleles_doubtful",
                format!("{mirrored}, or the animal is of another breed"),
            ))
        } else if alleles == AlleleSource::Nothing {
            let detail = "this genotype's counted alleles cannot be verified, as the file or the \
                evaluation names none";
            Some(Warning::new("alleles_not_verified", detail))
        } else {
            None
        })
    }
}
