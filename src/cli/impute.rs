//! `herdstep impute`.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::run::{Output, showing, tell, with_companions};
use crate::formats::genotypes::{self, GenotypeFormat, check_names, write_files};
use crate::formats::{DatasetKind, ReadOptions, Source, Sources, read_dataset, stored};
use crate::genetics::inputs::imputation::{self, ImputationReport, Reference};
use crate::guess::Notes;
use crate::numerics::packed::Shelf;
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::terminal::say;

const REFERENCE: &str = "reference.herdstep";

#[derive(clap::Args)]
pub struct Impute {
    /// Genotype files, each with its bim and fam or its map beside it. The first one's chip is the
    /// target
    #[arg(required = true)]
    genotypes: Vec<PathBuf>,
    #[arg(long, value_name = "FILE")]
    pedigree: Option<PathBuf>,
    /// An earlier run's reference.herdstep: its chip is the target, and only new samples are done
    #[arg(long, value_name = "FILE")]
    reference: Option<PathBuf>,
    /// The folder for the results
    #[arg(long, value_name = "DIR", default_value = "imputed")]
    out: PathBuf,
    #[arg(long, value_enum, default_value = "bed")]
    format: GenotypeFormat,
    #[command(flatten)]
    options: ReadOptions,
}

impl Impute {
    pub fn execute(self) -> Result<()> {
        let (report, notes) = showing(|progress| self.work(progress))?;
        tell(&notes);
        for chip in &report.chips {
            let Some(expected) = chip.expected_concordance else {
                continue;
            };
            say(&format!(
                "{}: {} animals with {} calls; {:.1}% of their imputed calls are expected to be \
                 right",
                chip.files.join(", "),
                chip.animals,
                chip.calls,
                100.0 * expected
            ));
        }
        say(&format!(
            "Wrote {} animals to {}",
            report.animals,
            self.out.display()
        ));
        Ok(())
    }

    fn work(&self, progress: &Progress) -> Result<(ImputationReport, Notes)> {
        progress.step("reading")?;
        let unpack = |files: &[Source]| Sources::unpack(files, &std::env::temp_dir());
        let shelf = Shelf::for_command();
        let batches = self
            .genotypes
            .iter()
            .map(|path| unpack(&with_companions(path, &shelf)));
        let batches: Vec<Sources> = batches.collect::<Result<_>>()?;
        let pedigree = self
            .pedigree
            .as_ref()
            .map(|path| unpack(&[Source::new(path)]))
            .transpose()?;
        let names = batches
            .iter()
            .chain(&pedigree)
            .flat_map(|sources| &sources.files);
        self.options
            .check_files(&Vec::from_iter(names.map(|file| &file.name)))?;

        let mut notes = Notes::default();
        let mut herdbook = None;
        if let Some(sources) = pedigree {
            let read = read_dataset(DatasetKind::Pedigree, &sources.files, &self.options)?;
            notes.append(Notes {
                guesses: read.report.guesses,
                warnings: read.report.warnings,
            });
            herdbook = read.dataset.into_pedigree();
        }
        let mut sources = imputation::Sources {
            earlier: self.reference.as_deref().map(read_reference).transpose()?,
            batches: Vec::new(),
            herdbook: herdbook.as_ref(),
        };
        for batch in batches {
            let read = genotypes::read(&batch.files, &self.options)?;
            check_names(read.genotypes.ids.iter(), self.format)?;
            notes.append(read.notes);
            sources.batches.push(read.genotypes);
        }

        let reference = imputation::impute(sources, progress)?;
        progress.step("writing")?;
        let mut output = Output::new(&self.out, false, notes);
        output.imputation(&reference)?;
        // The earlier reference may be the file that this one replaces.
        let draft = tempfile::NamedTempFile::new_in(&self.out)?;
        stored::write(&reference, draft.as_file())?;
        draft
            .persist(self.out.join(REFERENCE))
            .map_err(|error| error.error)?;

        let report = reference.report();
        let imputed = reference.genotypes();
        drop(reference);
        write_files(imputed, self.format, &self.out, "imputed")?;
        Ok((report, output.finish(progress)?))
    }
}

fn read_reference(path: &Path) -> Result<Reference> {
    let file = File::open(path).map_err(|error| Problem::file(error.to_string()));
    file.and_then(|file| stored::read(&file))
        .map_err(|problem| problem.in_file(&path.display().to_string()))
}
