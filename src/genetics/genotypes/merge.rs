//! Batches of genotypes, joined on the SNPs that all of them have.

use rayon::prelude::*;

use super::{Alignment, Genotypes, Snp};
use crate::genetics::data::Texts;
use crate::numerics::packed::{Builder, SIDE, pack};
use crate::numerics::ranges;
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

/// The result has the first batch's SNP order and counted alleles.
pub fn merge(mut batches: Vec<Genotypes>, min_overlap: f64) -> Result<(Genotypes, Vec<Warning>)> {
    if batches.len() == 1 {
        return Ok((batches.remove(0), Vec::new()));
    }
    let (mut chip, first_tallies) = (batches[0].chip.clone(), batches[0].tallies());
    let (mut alignments, mut warnings) = (Vec::new(), Vec::new());
    for batch in &batches {
        let mut alignment = Alignment::new((&chip, &first_tallies), (&batch.chip, &batch.tallies()), &batch.file)?;
        // A later batch may show an allele that no earlier one had.
        for (snp, (column, swapped)) in
            chip.snps.iter_mut().zip(&alignment.columns).filter_map(|(snp, at)| Some((snp, (*at)?)))
        {
            complete_alleles(snp, &batch.chip.snps[column as usize], swapped);
        }
        warnings.append(&mut alignment.warnings);
        alignments.push(alignment);
    }
    let is_shared = |&snp: &u32| alignments.iter().all(|alignment| alignment.columns[snp as usize].is_some());
    let shared: Vec<u32> = (0..chip.len() as u32).filter(is_shared).collect();
    let (mut ids, mut builder, mut unshared) = (Texts::default(), Builder::new(shared.len()), Vec::new());
    for (batch, mut alignment) in batches.into_iter().zip(alignments) {
        if shared.is_empty() || (shared.len() as f64) < min_overlap * batch.chip.len() as f64 {
            let detail = format!(
                "the batches share only {} of this one's {} SNPs. Herdstep does not impute: impute them to one chip first, \
                 or lower the limit to use the shared SNPs alone",
                shared.len(),
                batch.chip.len()
            );
            return Err(Problem::data(detail).in_file(&batch.file).at("qc.min_chip_overlap"));
        }
        alignment.columns = shared.iter().map(|&snp| alignment.columns[snp as usize]).collect();
        let mut used = vec![false; batch.chip.len()];
        alignment.columns.iter().flatten().for_each(|&(column, _)| used[column as usize] = true);
        let unused = batch.chip.names.iter().zip(used).filter(|(_, used)| !used);
        unshared.extend(unused.map(|(name, _)| Finding::new(name).noting(&batch.file)));
        batch.ids.iter().for_each(|id| ids.push(id));
        for rows in ranges(batch.ids.len(), SIDE) {
            let rows: Vec<Vec<u32>> =
                rows.into_par_iter().map(|row| pack(&alignment.apply(&batch.calls.row(row)))).collect();
            rows.into_iter().for_each(|words| builder.push_words(words));
        }
    }
    warnings.extend(Warning::listing("snp_not_shared", "SNPs that are not in every batch, left out", unshared));
    let (merged, repeats) = Genotypes::new("the merged genotypes", &ids, &[], chip.select(&shared), builder.finish())?;
    warnings.extend(repeats);
    Ok((merged, warnings))
}

fn complete_alleles(snp: &mut Snp, source: &Snp, swapped: bool) {
    for own in 0..2 {
        let [same, other] = [own, 1 - own].map(|at| &source.alleles[at ^ usize::from(swapped)]);
        // Equal letters on the known side show that the strand is the same.
        if snp.alleles[own].is_empty() && !other.is_empty() && *other == snp.alleles[1 - own] {
            snp.alleles[own] = same.clone();
        }
    }
}
