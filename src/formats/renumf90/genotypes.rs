//! The animal effect's genotypes, with the options that need their map or their order.

use super::effects::Block;
use super::options;
use super::parameters::Entry;
use super::translation::Translation;
use crate::formats::dataset::describe_genotypes;
use crate::formats::genotypes::map::{Order, read_in_order};
use crate::formats::genotypes::{self, ReadGenotypes};
use crate::formats::{Loaded, ReadOptions, Source};
use crate::genetics::inputs::request::Qc;
use crate::guess::Notes;
use crate::problem::Result;

pub fn read(
    translation: &mut Translation,
    animal: &Block,
    qc: &mut Qc,
) -> Result<Option<(Source, Loaded)>> {
    let entries = translation.entries;
    let sex_chromosome = options::find(entries, &["sex_chr"]);
    let excluded = options::find(entries, &["excludechr"]);
    let first_sex_chromosome = sex_chromosome
        .map(|entry| entry.number::<u32>(1))
        .transpose()?;
    let options = ReadOptions {
        sex_chromosomes: first_sex_chromosome
            .map(|first| format!("{first}+"))
            .or(translation.options.sex_chromosomes.clone()),
        ..translation.options.clone()
    };

    let (entry, source, read) = if let Some(entry) = animal.get("SNP_FILE") {
        let source = translation.file(entry, "")?;
        let read = read_snp_file(translation, &source, sex_chromosome.or(excluded), &options)?;
        (entry, source, read)
    } else if let Some(entry) = animal.get("PLINK_FILE") {
        let files = [".bed", ".bim", ".fam"].map(|ending| translation.file(entry, ending));
        let files = files.into_iter().collect::<Result<Vec<_>>>()?;
        (entry, files[0].clone(), genotypes::read(&files, &options)?)
    } else {
        return Ok(None);
    };

    translation.note(
        entry,
        "genotypes that conflict with the pedigree are reported but kept, so \
            BLUPF90's values can differ",
    );

    if let Some(entry) = excluded {
        qc.exclude_chromosomes = entry.words[1..].to_vec();
    }
    if let Some(entry) = options::find(entries, &["excludesample"]) {
        let ids = &read.genotypes.ids;
        for line in entry.numbers::<usize>(1..)? {
            if !(1..=ids.len()).contains(&line) {
                return Err(entry.fault(format!("the genotypes have {} samples", ids.len())));
            }
            qc.exclude_samples.push(ids.get(line - 1).into());
        }
    }
    Ok(Some((source, describe_genotypes(read)?)))
}

/// A map changes no value unless an option, `needed_by`, refers to its chromosomes. So trouble with
/// it is else only a note.
fn read_snp_file(
    translation: &mut Translation,
    source: &Source,
    needed_by: Option<&Entry>,
    options: &ReadOptions,
) -> Result<ReadGenotypes> {
    let without_map = || genotypes::read(std::slice::from_ref(source), options);
    let Some(entry) = options::find(translation.entries, &["map_file", "chrinfo"]) else {
        return match needed_by {
            Some(option) => {
                Err(option.fault("this needs the SNPs' chromosomes: add OPTION map_file"))
            }
            None => without_map(),
        };
    };

    let with_map = || -> Result<ReadGenotypes> {
        let file = (translation.find)(entry.word(1)?)
            .ok_or_else(|| entry.fault("this file is not there"))?;
        let mut notes = Notes::default();
        let map = read_in_order(&file, Order::Blupf90, &options.of(&file)?, &mut notes)?;
        let mut read = genotypes::read_with_map(source, map, options)?;
        read.notes.append(notes);
        Ok(read)
    };

    match with_map() {
        Err(problem) if needed_by.is_none() => {
            let read = without_map()?;
            translation.note(entry, format!("the map is not used: {}", problem.detail));
            Ok(read)
        }
        outcome => outcome,
    }
}
