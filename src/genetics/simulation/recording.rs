//! What a herd book and a lab would write down of a simulated population.

use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::Simulation;
use super::breeding::Animals;
use super::genome::{CHROMOSOMES, Genome, Haplotype, calls};
use crate::genetics::inputs::data::{Table, Texts};
use crate::genetics::inputs::genotypes::{Chip, Genotypes, Snp};
use crate::genetics::inputs::pedigree::{NONE, known, progeny_counts, with_ancestors};
use crate::numerics::packed::{RowWriter, Shelf};
use crate::numerics::{ranges, seeded};
use crate::problem::Result;

pub const LAST_YEAR: usize = 2025;

pub fn id(animal: usize) -> String {
    format!("A{:07}", animal + 1)
}

pub fn pedigree(settings: &Simulation, animals: &Animals) -> Table {
    let header = ["animal", "sire", "dam", "sex", "birth_date", "breed"];
    let columns = header.len() - usize::from(animals.breeds.is_empty());
    let mut table = Table::new("pedigree.csv", &header[..columns]);
    let mut random = seeded(settings.seed ^ 0x1_0000);
    for (year, born) in animals.years.iter().enumerate() {
        for animal in born.clone() {
            let shown = |parent: u32| {
                if parent == NONE || random.random_bool(settings.unknown_parents) {
                    "0".into()
                } else {
                    id(parent as usize)
                }
            };
            let [sire, dam] = animals.parents[animal].map(shown);
            let date = format!(
                "{}-{:02}-15",
                (LAST_YEAR + year).saturating_sub(settings.years),
                1 + 12 * (animal - born.start) / born.len()
            );
            let breed = if animals.breeds.get(animal) > Some(&0.5) {
                "HER"
            } else {
                "ANG"
            };
            table.push(
                &[
                    &id(animal),
                    &sire,
                    &dam,
                    ["M", "F"][animal % 2],
                    &date,
                    breed,
                ][..columns],
            );
        }
    }

    table
}

/// A fifth are the largest sires, two fifths recorded animals of the later years, and the rest the
/// youngest.
fn choose_genotyped(settings: &Simulation, animals: &Animals, recorded: &[bool]) -> Vec<bool> {
    let mut wanted = Vec::new();
    if !settings.genotype_youngest {
        let progeny = progeny_counts(&animals.parents);
        wanted.extend(
            (0..settings.animals)
                .step_by(2)
                .filter(|&male| progeny[male] > 0),
        );
        wanted.sort_by_key(|&sire| std::cmp::Reverse(progeny[sire]));
        wanted.truncate(settings.genotyped / 5);
        let mut later: Vec<usize> = (settings.animals / 2..settings.animals)
            .filter(|&animal| recorded[animal])
            .collect();
        later.shuffle(&mut seeded(settings.seed ^ 0x3_0000));
        wanted.extend(later.into_iter().take(2 * settings.genotyped / 5));
    }

    let mut chosen = vec![false; settings.animals];
    let mut left = settings.genotyped;
    for animal in wanted.into_iter().chain((0..settings.animals).rev()) {
        if left > 0 && !chosen[animal] {
            chosen[animal] = true;
            left -= 1;
        }
    }
    chosen
}

pub fn genotypes(settings: &Simulation, animals: &Animals, recorded: &[bool]) -> Result<Genotypes> {
    let chosen = choose_genotyped(settings, animals, recorded);
    let snps = settings.snps;
    let needed = with_ancestors(
        &animals.parents,
        (0..settings.animals as u32).filter(|&animal| chosen[animal as usize]),
        u32::MAX,
    );

    let mut waiting = progeny_counts(&Vec::from_iter((0..settings.animals).map(|at| {
        if needed[at] {
            animals.parents[at]
        } else {
            [NONE; 2]
        }
    })));
    let genome = Genome::new(snps, settings.seed, settings.seed ^ 0x4_0000);
    let mut haplotypes = vec![<[Haplotype; 2]>::default(); settings.animals];
    let mut ids = Texts::default();
    let mut writer = RowWriter::new(snps, &Shelf::for_command());

    for part in animals.years.iter().flat_map(|born| {
        ranges(born.len(), 4096).map(|part| born.start + part.start..born.start + part.end)
    }) {
        let born = part
            .into_par_iter()
            .filter(|&animal| needed[animal])
            .map(|animal| {
                let pair = [0, 1].map(|role| {
                    genome.inherit(
                        animal,
                        role,
                        haplotypes.get(animals.parents[animal][role] as usize),
                    )
                });
                let words = chosen[animal]
                    .then(|| with_missing_calls(calls(&pair, snps), settings, animal));
                (animal, pair, words)
            });

        for (animal, pair, words) in born.collect::<Vec<_>>() {
            if let Some(words) = words {
                ids.push(&id(animal));
                writer.push_words(words)?;
            }
            haplotypes[animal] = if waiting[animal] > 0 {
                pair
            } else {
                Default::default()
            };
            for parent in known(animals.parents[animal]) {
                waiting[parent] -= 1;
                if waiting[parent] == 0 {
                    haplotypes[parent] = Default::default();
                }
            }
        }
    }

    let mut chip = Chip::default();
    for snp in 0..snps {
        let morgans = (snp as f64 + 0.5) / snps as f64 * CHROMOSOMES as f64;
        let chromosome = (morgans as usize + 1).to_string();
        let position = Some((morgans.fract() * 1e8) as i64);
        chip.push(
            &format!("snp{}", snp + 1),
            Snp {
                chromosome,
                position,
                ..Snp::default()
            },
        )?;
    }

    Ok(Genotypes::new("genotypes.txt", &ids, &[], chip, writer.finish()?)?.0)
}

fn with_missing_calls(mut words: Vec<u32>, settings: &Simulation, animal: usize) -> Vec<u32> {
    let mut random = seeded(settings.seed ^ (animal as u64 + 1) << 20);
    let rate = -(1.0 - settings.missing_calls).ln();
    let mut gap = || (random.sample::<f64, _>(rand_distr::Exp1) / rate.abs()) as usize;
    let mut snp = gap();
    while snp < settings.snps {
        words[snp / 16] |= 3 << (2 * (snp % 16));
        snp = gap().saturating_add(snp + 1);
    }
    words
}
