//! The genotyped animals take their places in the population, and their genotypes pass quality
//! control.

use crate::genetics::inputs::data::{Names, Table};
use crate::genetics::inputs::genotypes::qc::{self, Passed, QcReport};
use crate::genetics::inputs::genotypes::{
    Chip, Genotypes, Markers, SNPS_LOST, check_by_relatives, frequencies_for, merge,
};
use crate::genetics::inputs::identifiers::find_respelt;
use crate::genetics::inputs::pedigree::Population;
use crate::genetics::inputs::request::{AlleleFrequencies, EvaluationRequest, FrequencyRule};
use crate::problem::{Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

/// Genotypes that have passed QC, before any relationship is made from them.
pub struct Checked {
    pub nodes: Vec<u32>,
    pub markers: Markers,
    pub chip: Chip,
    /// The number of SNPs in the first dataset, and the position there of each one that is used.
    pub uploaded: (usize, Vec<u32>),
    pub report: QcReport,
}

/// Gives a sample the spelling that the pedigree has for it, as 101 for 101.0.
pub fn respell(batch: &mut Genotypes, pedigree: &Names) -> Option<Warning> {
    let spelling = |id: &str| {
        let listed = pedigree.get(find_respelt(pedigree, id)? as usize);
        (listed != id && batch.ids.find(listed).is_none()).then_some(listed)
    };
    let changes = batch
        .ids
        .iter()
        .filter_map(|id| Some(Finding::new(id).noting(format!("read as {}", spelling(id)?))));
    let what = "Genotyped animals that the pedigree writes with another ending";
    let warning = Warning::listing("identifier_respelt", what, changes)?;

    let mut ids = Names::default();
    for id in batch.ids.iter() {
        ids.intern(
            spelling(id)
                .filter(|listed| ids.find(listed).is_none())
                .unwrap_or(id),
        );
    }
    batch.ids = ids;
    Some(warning)
}

/// A table that was read the wrong way round has its animals as SNP names. And genotypes that match
/// no animal at all would leave a pedigree evaluation that passes for a single-step one.
pub fn check_identifiers(batches: &[Genotypes], is_known: impl Fn(&str) -> bool) -> Result<()> {
    let share_known = |names: &Names| {
        names.iter().filter(|name| is_known(name)).count() as f64 / names.len() as f64
    };
    for batch in batches.iter().filter(|batch| batch.chip.named) {
        if share_known(&batch.ids) < 0.1 && share_known(&batch.chip.names) > 0.5 {
            let detail = format!(
                "the names that were read as SNPs, such as \"{}\", are animals of the pedigree or \
                 the records. Read the table again with rows=snps if it has a row per SNP, or \
                 with rows=animals if it has a row per animal",
                excerpt(batch.chip.names.get(0))
            );
            return Err(Problem::data(detail).in_file(&batch.file).at("genotypes"));
        }
    }

    match batches.first() {
        Some(first)
            if !batches
                .iter()
                .flat_map(|batch| batch.ids.iter())
                .any(&is_known) =>
        {
            let example = first.ids.get(0);
            let detail = format!(
                "no genotyped animal is in the pedigree or the records; the genotypes have \
                 identifiers like \"{}\"",
                excerpt(example)
            );
            Err(Problem::data(detail)
                .in_file(&first.file)
                .at("genotypes")
                .about([example]))
        }
        _ => Ok(()),
    }
}

/// Returns the animals that had to be added.
pub fn add_to_population(
    batches: &[Genotypes],
    population: &mut Population,
) -> Result<Vec<Finding>> {
    let listed = population.len();
    for id in batches.iter().flat_map(|batch| batch.ids.iter()) {
        if (population.add_founder(id) as usize) < population.groups {
            return Err(Problem::data(format!("{id} is a group, but has a genotype")).about([id]));
        }
    }
    Ok((listed..population.len())
        .map(|node| Finding::new(population.ids.get(node)))
        .collect())
}

pub fn check(
    request: &EvaluationRequest,
    mut batches: Vec<Genotypes>,
    uploaded_frequencies: Option<&Table>,
    population: &Population,
    warnings: &mut Vec<Warning>,
) -> Result<Checked> {
    let first_snps = batches[0].chip.names.clone();
    // A later batch that is excluded whole must not cost the others the SNPs that it lacks.
    let mut limits = request.qc.clone();
    let is_excluded = |batch: &mut Genotypes| {
        batch.ids.iter().all(|id| {
            request
                .qc
                .exclude_samples
                .iter()
                .any(|excluded| excluded == id)
        })
    };

    for batch in Vec::from_iter(batches.extract_if(1.., is_excluded)) {
        let what = format!("Animals of {}, whose samples qc excludes", batch.file);
        warnings.extend(Warning::listing(
            "sample_excluded",
            &what,
            batch.ids.iter().map(Finding::new),
        ));
        let is_elsewhere = |id: &String| batches.iter().any(|other| other.ids.find(id).is_some());
        limits
            .exclude_samples
            .retain(|id| batch.ids.find(id).is_none() || is_elsewhere(id));
    }

    let merged = merge(batches, limits.min_chip_overlap)?;
    for (file, ids) in &merged.unconfirmed {
        check_by_relatives(
            &merged.genotypes,
            file,
            |id| ids.find(id).is_some(),
            population,
        )?;
    }
    warnings.extend(merged.warnings);
    warnings.sort_by_key(|warning| warning.code != SNPS_LOST);

    let Passed {
        genotypes,
        tallies,
        report,
    } = qc::apply(merged.genotypes, &limits, warnings)?;
    let frequencies = match (uploaded_frequencies, &request.method.allele_frequencies) {
        (Some(table), _) => frequencies_for(table, &genotypes, &tallies, warnings)?,
        (_, Some(AlleleFrequencies::Rule(FrequencyRule::Half))) => vec![0.5; tallies.len()],
        _ => tallies
            .iter()
            .filter_map(|tally| tally.frequency())
            .collect(),
    };

    let Genotypes {
        ids, chip, calls, ..
    } = genotypes;
    Ok(Checked {
        nodes: ids
            .iter()
            .filter_map(|id| population.ids.find(id))
            .collect(),
        markers: Markers::new(calls, &tallies, &frequencies)?,
        uploaded: (
            first_snps.len(),
            chip.names
                .iter()
                .filter_map(|name| first_snps.find(name))
                .collect(),
        ),
        chip,
        report,
    })
}
