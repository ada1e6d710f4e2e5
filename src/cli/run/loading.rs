//! A request or a RENUMF90 parameter file, and the files that it names. They are looked for beside
//! it.

use std::cell::RefCell;
use std::fs;
use std::path::Path;

use rayon::prelude::*;

use crate::formats::{
    Dataset, DatasetKind, Loaded, ReadOptions, Source, Sources, json, read_dataset, renumf90,
};
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::model::study::Inputs;
use crate::guess::Notes;
use crate::numerics::packed::Shelf;
use crate::problem::Result;

pub struct Task {
    pub request: EvaluationRequest,
    pub inputs: Inputs,
    /// Whether the variances are to be estimated first.
    pub estimates: bool,
    pub notes: Notes,
}

impl Task {
    pub fn load(
        path: &Path,
        options: &ReadOptions,
        estimates: bool,
        shelf: &Shelf,
    ) -> Result<Self> {
        let source = Source::onto(path, shelf);
        let folder = path.parent().unwrap_or(Path::new(""));
        if renumf90::is_parameter_file(&source) {
            return Self::from_renumf90(&source, folder, options, estimates);
        }

        source.file()?;
        let request =
            json::parse(&fs::read(path)?).map_err(|problem| problem.in_file(&source.name))?;
        let mut uploads = Vec::new();
        for (kind, files) in named_files(&request, folder, shelf) {
            uploads.push((kind, Sources::unpack(&files, &std::env::temp_dir())?));
        }
        let names = uploads
            .iter()
            .flat_map(|(_, sources)| &sources.files)
            .map(|file| &file.name);
        options.check_files(&Vec::from_iter(names))?;

        let mut task = Self::new(request, estimates);
        let read =
            |(kind, sources): &(DatasetKind, Sources)| read_dataset(*kind, &sources.files, options);
        let datasets: Vec<Result<Loaded>> = uploads.par_iter().map(read).collect();
        for ((kind, _), loaded) in uploads.iter().zip(datasets) {
            task.add(*kind, loaded?);
        }
        Ok(task)
    }

    fn from_renumf90(
        parameters: &Source,
        folder: &Path,
        options: &ReadOptions,
        estimates: bool,
    ) -> Result<Self> {
        let names = RefCell::new(Vec::new());
        let find = |name: &str| {
            let path = folder.join(name);
            names.borrow_mut().push(path.display().to_string());
            path.is_file()
                .then(|| Source::onto(&path, &parameters.shelf))
        };
        let setup = renumf90::read(parameters, &find, options, estimates)?;
        options.check_files(&names.borrow())?;

        let mut task = Self::new(setup.request, setup.estimates);
        task.notes.warnings = setup.notes;
        for (kind, _, loaded) in setup.datasets {
            task.add(kind, loaded);
        }
        Ok(task)
    }

    fn new(request: EvaluationRequest, estimates: bool) -> Self {
        let inputs = Inputs {
            herdbook: None,
            phenotypes: Default::default(),
            genotypes: Vec::new(),
            frequencies: None,
        };
        Self {
            request,
            inputs,
            estimates,
            notes: Notes::default(),
        }
    }

    fn add(&mut self, kind: DatasetKind, Loaded { dataset, report }: Loaded) {
        self.notes.append(Notes {
            guesses: report.guesses,
            warnings: report.warnings,
        });
        match dataset {
            Dataset::Pedigree(book) => self.inputs.herdbook = Some(book),
            Dataset::Table(table) if kind == DatasetKind::Frequencies => {
                self.inputs.frequencies = Some(table)
            }
            Dataset::Table(table) => self.inputs.phenotypes = table,
            Dataset::Genotypes(genotypes, _) => self.inputs.genotypes.push(*genotypes),
        }
    }
}

fn named_files(
    request: &EvaluationRequest,
    folder: &Path,
    shelf: &Shelf,
) -> Vec<(DatasetKind, Vec<Source>)> {
    let tables = [
        (DatasetKind::Pedigree, request.pedigree.as_ref()),
        (DatasetKind::Phenotypes, Some(&request.phenotypes)),
        (DatasetKind::Frequencies, request.frequencies()),
    ];
    let tables = tables
        .into_iter()
        .filter_map(|(kind, name)| Some((kind, vec![Source::onto(&folder.join(name?), shelf)])));
    let genotypes = request.genotypes.iter().map(|name| {
        (
            DatasetKind::Genotypes,
            with_companions(&folder.join(name), shelf),
        )
    });
    tables.chain(genotypes).collect()
}

/// A genotype file with the bim, fam or map that shares its name.
pub fn with_companions(path: &Path, shelf: &Shelf) -> Vec<Source> {
    let source = Source::onto(path, shelf);
    let extensions = if source.has_extension("bed") {
        &["bim", "fam"][..]
    } else {
        &["map"]
    };
    let mut files = vec![source.clone()];

    for extension in extensions {
        let names = ["", ".gz"]
            .map(|packed| path.with_file_name(format!("{}.{extension}{packed}", source.stem())));
        files.extend(
            names
                .iter()
                .find(|candidate| candidate.is_file() && *candidate != path)
                .map(|candidate| Source::onto(candidate, shelf)),
        );
    }
    files
}
