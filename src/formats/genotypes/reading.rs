//! From an upload's files to one set of genotypes.

use super::format::Format;
use super::{blupf90, dosages, illumina, map, plink, vcf};
use crate::formats::options::{CountedAllele, listed};
use crate::formats::{ReadOptions, Source};
use crate::genetics::inputs::data::Texts;
use crate::genetics::inputs::genotypes::{
    Chip, Genotypes, evident_sex_chromosomes, merge, plain_chromosome,
};
use crate::genetics::inputs::request::{Qc, name_of};
use crate::guess::Notes;
use crate::numerics::packed::Packed;
use crate::problem::{Problem, Result, some_of};
use crate::warning::Finding;

/// What every reader gives.
pub(super) struct Samples {
    pub ids: Texts,
    /// Empty where samples are not on lines of their own.
    pub lines: Vec<u32>,
    pub chip: Chip,
    pub calls: Packed,
    pub notes: Notes,
}

pub struct ReadGenotypes {
    pub genotypes: Genotypes,
    /// Of the first file.
    pub format: &'static str,
    pub notes: Notes,
}

/// The maps, bims and fams of an upload.
struct Companions<'a> {
    files: Vec<&'a Source>,
    used: Vec<&'a Source>,
    options: &'a ReadOptions,
}

impl<'a> Companions<'a> {
    /// The one with the genotype file's name, or else the only one of its kind.
    fn find(
        &mut self,
        source: &Source,
        is_of_kind: impl Fn(&Source) -> bool,
    ) -> Option<&'a Source> {
        let of_kind = Vec::from_iter(self.files.iter().copied().filter(|file| is_of_kind(file)));
        let namesake = of_kind.iter().find(|file| file.stem() == source.stem());
        let found = namesake
            .or(of_kind.first().filter(|_| of_kind.len() == 1))
            .copied();
        self.used.extend(found);
        found
    }

    fn map(&mut self, source: &Source, notes: &mut Notes) -> Result<Option<Chip>> {
        let found = self.find(source, |file| {
            !file.has_extension("bim") && !file.has_extension("fam")
        });
        found
            .map(|file| map::read(file, &self.options.of(file)?, notes))
            .transpose()
    }

    fn unused(&self) -> impl Iterator<Item = &&'a Source> {
        self.files
            .iter()
            .filter(|file| self.used.iter().all(|used| used.path != file.path))
    }
}

/// Reads every genotype file among `sources`, and merges them.
pub fn read(sources: &[Source], options: &ReadOptions) -> Result<ReadGenotypes> {
    let ReadBatches {
        batches,
        format,
        mut notes,
    } = read_batches(sources, options)?;
    let merged = merge(batches, Qc::default().min_chip_overlap)?;
    notes.warnings.splice(0..0, merged.warnings);
    Ok(ReadGenotypes {
        genotypes: merged.genotypes,
        format,
        notes,
    })
}

pub struct ReadBatches {
    /// One for each genotype file.
    pub batches: Vec<Genotypes>,
    /// Of the first.
    pub format: &'static str,
    pub notes: Notes,
}

pub fn read_batches(sources: &[Source], options: &ReadOptions) -> Result<ReadBatches> {
    let mut companions = Companions {
        files: Vec::new(),
        used: Vec::new(),
        options,
    };
    let mut files = Vec::new();
    for source in sources {
        match Format::detect(source, &options.of(source)?)
            .map_err(|problem| problem.in_file(&source.name))?
        {
            Format::Companion => companions.files.push(source),
            format => files.push((source, format)),
        }
    }

    let Some(&(_, first_format)) = files.first() else {
        let names: Vec<&String> = sources.iter().map(|source| &source.name).collect();
        let detail = format!(
            "there are no genotypes in {}: a map, bim or fam is sent together with its genotype \
             file",
            some_of(&names)
        );
        return Err(Problem::file(detail).in_file(names[0]));
    };

    let mut notes = Notes::default();
    let mut batches = Vec::new();
    for (source, format) in files {
        let options = options.of(source)?;
        let samples = read_samples(source, format, &options, &mut companions, &mut notes);
        let samples = samples.map_err(|problem| problem.in_file(&source.name))?;
        batches.push(finish(samples, source, format, &options, &mut notes)?);
    }
    let unused = companions.unused().map(|file| Finding::new(&file.name));
    notes.list(
        "file_not_used",
        "Files that no genotype file needed",
        unused,
    );

    Ok(ReadBatches {
        batches,
        format: first_format.name(),
        notes,
    })
}

/// A BLUPF90 file, with a map that has been read already.
pub fn read_with_map(source: &Source, map: Chip, options: &ReadOptions) -> Result<ReadGenotypes> {
    let options = options.of(source)?;
    let mut notes = Notes::default();
    let samples = blupf90::read(source, Some(map), &options)?;
    let genotypes = finish(samples, source, Format::Blupf90, &options, &mut notes)?;
    Ok(ReadGenotypes {
        genotypes,
        format: Format::Blupf90.name(),
        notes,
    })
}

fn read_samples(
    source: &Source,
    format: Format,
    options: &ReadOptions,
    companions: &mut Companions,
    notes: &mut Notes,
) -> Result<Samples> {
    let needs = |what: &str| {
        Problem::file(format!(
            "a {} file needs its {what} beside it, under the same name",
            format.name()
        ))
    };
    match format {
        Format::Bed => {
            let bim = companions
                .find(source, |file| file.has_extension("bim"))
                .ok_or_else(|| needs(".bim"))?;
            let fam = companions
                .find(source, |file| file.has_extension("fam"))
                .ok_or_else(|| needs(".fam"))?;
            let chip = map::read(bim, &companions.options.of(bim)?, notes)?;
            plink::read_bed(source, chip, fam, &companions.options.of(fam)?)
                .map(plink::without_negative_positions)
        }
        Format::Ped => {
            let chip = companions
                .map(source, notes)?
                .ok_or_else(|| needs(".map"))?;
            plink::read_ped(source, chip, options).map(plink::without_negative_positions)
        }
        Format::Vcf => vcf::read(source, options),
        Format::FinalReport => illumina::read(source, companions.map(source, notes)?, options),
        Format::Blupf90 => blupf90::read(source, companions.map(source, notes)?, options),
        Format::Raw => dosages::read_raw(source, companions.map(source, notes)?, options),
        Format::Dosages | Format::Companion => {
            dosages::read(source, companions.map(source, notes)?, options)
        }
    }
}

fn finish(
    samples: Samples,
    source: &Source,
    format: Format,
    options: &ReadOptions,
    notes: &mut Notes,
) -> Result<Genotypes> {
    notes.append(samples.notes);
    let (mut genotypes, resent) = Genotypes::new(
        &source.name,
        &samples.ids,
        &samples.lines,
        samples.chip,
        samples.calls,
    )?;
    notes.warnings.extend(resent);

    let counted = options.counted_allele.unwrap_or(CountedAllele::Usual);
    let is_given = options.counted_allele.is_some();
    notes.settled(
        &source.name,
        "counted_allele",
        name_of(counted),
        is_given,
        format.counted_allele(),
    );
    if counted == CountedAllele::Other {
        genotypes.count_other_alleles();
    }
    genotypes.alleles_trusted = options.check_alleles == Some(false);

    settle_sex_chromosomes(&mut genotypes, options.sex_chromosomes.as_deref(), notes)?;
    Ok(genotypes)
}

fn settle_sex_chromosomes(
    genotypes: &mut Genotypes,
    given: Option<&str>,
    notes: &mut Notes,
) -> Result<()> {
    let chromosomes = genotypes.chip.chromosomes();
    if chromosomes.is_empty() {
        if given.is_some_and(|given| !listed(given).is_empty()) {
            let detail = "these genotypes name no chromosomes; send them with a map";
            return Err(Problem::request("sex_chromosomes", detail).in_file(&genotypes.file));
        }
        return Ok(());
    }

    let is_meant =
        |item: &str, chromosome: &str| match item.strip_suffix('+').map(str::parse::<u32>) {
            Some(Ok(first)) => chromosome.parse().is_ok_and(|number: u32| number >= first),
            _ => plain_chromosome(item) == chromosome,
        };
    genotypes.chip.sex_chromosomes = match given.map(listed) {
        None => evident_sex_chromosomes(genotypes),
        Some(items) => {
            let is_listed = |name: &&String| {
                items
                    .iter()
                    .any(|item| is_meant(item, &plain_chromosome(name)))
            };
            chromosomes.iter().filter(is_listed).cloned().collect()
        }
    };

    let found = Vec::from_iter(
        chromosomes
            .into_iter()
            .filter(|name| genotypes.chip.is_sex_chromosome(name)),
    );
    let value = if found.is_empty() {
        "none".into()
    } else {
        found.join(",")
    };

    let evidence = "by their names, or because many animals have no heterozygous calls there";
    notes.settled(
        &genotypes.file,
        "sex_chromosomes",
        value,
        given.is_some(),
        evidence,
    );
    Ok(())
}
