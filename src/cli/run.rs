//! `herdstep run`: the service's jobs, from files to files.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::formats::csv_output::CsvWriter;
use crate::formats::results::{self, Rows};
use crate::formats::{Dataset, DatasetKind, Loaded, ReadOptions, Source, Sources, read_dataset, renumf90};
use crate::genetics::deregression::{self, ProofsFor};
use crate::genetics::evaluation::{Control, Counts, Fit, Summary, other_solutions};
use crate::genetics::model::Component;
use crate::genetics::quality::Quality;
use crate::genetics::reliability::{self, ReliabilityMethod, Scheme};
use crate::genetics::request::EvaluationRequest;
use crate::genetics::study::{Inputs, Study};
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::warning::Warning;

#[derive(clap::Args)]
pub struct Run {
    /// An evaluation request in JSON, with file names where the datasets' ids go; or a RENUMF90 parameter file
    request: PathBuf,
    /// The folder for the results
    #[arg(long, value_name = "DIR", default_value = "results")]
    out: PathBuf,
    /// Estimate the covariances by REML first, and evaluate with the estimates
    #[arg(long)]
    estimate: bool,
    /// Also compute reliabilities
    #[arg(long, value_name = "METHOD", num_args = 0..=1, default_missing_value = "auto")]
    reliabilities: Option<ReliabilityMethod>,
    /// Also deregress
    #[arg(long, value_name = "FOR", num_args = 0..=1, default_missing_value = "recorded")]
    deregress: Option<ProofsFor>,
    /// Give the quality report, the counts and the memory needed, without solving
    #[arg(long, conflicts_with_all = ["estimate", "reliabilities", "deregress"])]
    dry_run: bool,
    /// Guard text that a spreadsheet would run or change
    #[arg(long)]
    for_spreadsheet: bool,
    #[command(flatten)]
    options: ReadOptions,
}

/// Shows a bar for the running step, and a line for each that has ended, until `ended` says so.
fn show(progress: &Progress, ended: &mpsc::Receiver<()>) {
    let style = ProgressStyle::with_template("{spinner} {prefix:24} {bar:30} {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let (bar, mut listed) = (ProgressBar::new(1000).with_style(style), 0);
    while ended.recv_timeout(Duration::from_millis(100)) == Err(mpsc::RecvTimeoutError::Timeout) {
        let status = progress.status();
        status.steps[listed..].iter().for_each(|step| bar.println(format!("  {:24} {:.1} s", step.name, step.seconds)));
        listed = status.steps.len();
        // A solve ends near a residual of 1e-7.
        let solved = status.residual.map(|residual| -residual.log10() / 7.0);
        bar.set_position((1000.0 * status.fraction.or(solved).unwrap_or(0.0)) as u64);
        bar.set_message(
            status.iteration.zip(status.residual).map_or(String::new(), |(iteration, residual)| {
                format!("iteration {iteration}, residual {residual:.1e}")
            }),
        );
        bar.set_prefix(status.step);
        bar.tick();
    }
    bar.finish_and_clear();
}

/// A genotype file with the bim, fam or map that shares its name.
fn with_companions(path: &Path) -> Vec<Source> {
    let source = Source::new(path);
    let extensions = if source.has_extension("bed") { &["bim", "fam"][..] } else { &["map"] };
    let beside = |extension: &&str| {
        ["", ".gz"]
            .iter()
            .map(|packed| path.with_file_name(format!("{}.{extension}{packed}", source.stem())))
            .find(|own| own.is_file() && own != path)
    };
    [source.clone()].into_iter().chain(extensions.iter().filter_map(beside).map(|path| Source::new(&path))).collect()
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let (progress, (end, ended)) = (Progress::default(), mpsc::channel());
        let warnings = std::thread::scope(|scope| {
            let (progress, _end) = (&progress, end);
            scope.spawn(move || show(progress, &ended));
            self.work(progress)
        })?;
        warnings.iter().for_each(|warning| eprintln!("note: {}", warning.detail));
        crate::service::runtime::say(&format!("Wrote the results to {}", self.out.display()));
        Ok(())
    }

    /// Files are looked for beside the request.
    fn load(&self, warnings: &mut Vec<Warning>) -> Result<(EvaluationRequest, Inputs)> {
        let (own, folder) = (Source::new(&self.request), self.request.parent().unwrap_or(Path::new("")));
        let (request, datasets): (_, Vec<(DatasetKind, Loaded)>) = if renumf90::is_parameter_file(&own) {
            let setup = renumf90::read(
                &own,
                &|name| Some(folder.join(name)).filter(|path| path.is_file()).map(|path| Source::new(&path)),
                &self.options,
            )?;
            warnings.extend(setup.notes);
            (setup.request, setup.datasets.into_iter().map(|(kind, _, loaded)| (kind, loaded)).collect())
        } else {
            own.file()?;
            let request: EvaluationRequest =
                crate::formats::json::parse(&fs::read(&self.request)?).map_err(|problem| problem.in_file(&own.name))?;
            let tables = [
                (DatasetKind::Pedigree, request.pedigree.as_ref()),
                (DatasetKind::Phenotypes, Some(&request.phenotypes)),
                (DatasetKind::Frequencies, request.frequencies()),
            ];
            let tables =
                tables.into_iter().filter_map(|(kind, name)| Some((kind, vec![Source::new(&folder.join(name?))])));
            let all = tables.chain(
                request.genotypes.iter().map(|name| (DatasetKind::Genotypes, with_companions(&folder.join(name)))),
            );
            let read = |(kind, files): (_, Vec<Source>)| {
                Ok((kind, read_dataset(kind, &Sources::unpack(&files, &std::env::temp_dir())?.files, &self.options)?))
            };
            let datasets = all.map(read).collect::<Result<_>>()?;
            (request, datasets)
        };
        let mut inputs =
            Inputs { herdbook: None, phenotypes: Default::default(), genotypes: Vec::new(), frequencies: None };
        for (kind, Loaded { dataset, report }) in datasets {
            warnings.extend(report.warnings);
            match dataset {
                Dataset::Pedigree(book) => inputs.herdbook = Some(book),
                Dataset::Table(table) if kind == DatasetKind::Frequencies => inputs.frequencies = Some(table),
                Dataset::Table(table) => inputs.phenotypes = table,
                Dataset::Genotypes(genotypes, _) => inputs.genotypes.push(*genotypes),
            }
        }
        Ok((request, inputs))
    }

    fn write(&self, name: &str, Rows { layout, rows }: Rows, components: &[Component]) -> Result<()> {
        let mut writer = CsvWriter::new(BufWriter::new(File::create(self.out.join(name))?), self.for_spreadsheet);
        writer.header(&layout.header())?;
        rows.flat_map(|row| layout.expand(row, components)).try_for_each(|row| writer.row(&row))?;
        Ok(writer.finish()?.flush()?)
    }

    fn work(&self, progress: &Progress) -> Result<Vec<Warning>> {
        let (memory, mut warnings, mut report) =
            (crate::machine::memory() / 10 * 9, Vec::new(), json!({"program_version": crate::VERSION}));
        progress.step("reading")?;
        let (mut request, inputs) = self.load(&mut warnings)?;
        if request.start_from.is_some() {
            return Err(Problem::request("start_from", "only the service keeps earlier evaluations to start from"));
        }
        if self.estimate {
            let (found, doubts) = Study::estimate(&request, inputs.clone(), memory, progress)?;
            warnings.extend(doubts.into_iter().filter(|warning| warning.findings.is_empty()));
            (request.model, request.method, request.estimation) = (found.model.clone(), found.method.clone(), None);
            report["variance_estimates"] = json!(found);
        }
        let (plan, mut study) = match self.dry_run {
            true => Study::dry_run(&request, inputs, memory, progress)?,
            false => Study::prepare(&request, inputs, memory, progress).map(|study| (study.plan.clone(), study))?,
        };
        let (quality, doubts) = Quality::new(&study, progress)?;
        warnings.extend(std::mem::take(&mut study.warnings).into_iter().chain(doubts));
        (report["request"], report["quality"], report["memory_bytes"]) =
            (json!(plan.request), json!(quality), json!(plan.memory()));
        let mut stale =
            vec!["breeding-values.csv", "solutions.csv", "snp-effects.csv", "reliabilities.csv", "proofs.csv"];
        if self.dry_run {
            report["counts"] = json!(Counts::new(study.model()));
            fs::create_dir_all(&self.out)?;
        } else {
            self.solve(&study, memory, (&mut report, &mut warnings, &mut stale), progress)?;
            // Results of an earlier run in this folder would pass for this one's.
            stale.iter().for_each(|name| _ = fs::remove_file(self.out.join(name)));
        }
        self.write("findings.csv", results::findings(&warnings), &[])?;
        (report["warnings"], report["steps"]) = (json!(warnings), json!(progress.steps()));
        fs::write(self.out.join("report.json"), format!("{report:#}\n"))?;
        Ok(warnings)
    }

    /// Takes the names of the tables that it writes off `stale`.
    fn solve(
        &self,
        study: &Study,
        memory: u64,
        (report, warnings, stale): (&mut Value, &mut Vec<Warning>, &mut Vec<&str>),
        progress: &Progress,
    ) -> Result<()> {
        let solution = study.solve(Control::new(progress, memory))?;
        let ((summary, about_groups), solutions) =
            (Summary::new(&study.plan, study.model(), &solution), other_solutions(study.model(), &solution));
        let fit = Fit::new(study, solution)?;
        let options = |method| reliability::Options { method, scheme: Scheme::E, calibrate: true };
        let reliabilities = self
            .reliabilities
            .map(|method| reliability::compute(study.model(), options(method), memory, progress))
            .transpose()?;
        let proofs = self
            .deregress
            .map(|proofs_for| {
                deregression::deregress(
                    study,
                    &fit,
                    &deregression::Options { proofs_for, ..Default::default() },
                    progress,
                )
            })
            .transpose()?;
        warnings.extend(about_groups.into_iter().chain(proofs.iter().flat_map(|found| found.warnings.clone())));

        progress.step("writing")?;
        fs::create_dir_all(&self.out)?;
        let tables = [
            ("breeding-values.csv", Some(results::breeding_values(study, &fit))),
            ("solutions.csv", Some(results::solutions(solutions))),
            ("snp-effects.csv", fit.effects.as_ref().map(|_| results::snp_effects(study, &fit))),
            (
                "reliabilities.csv",
                reliabilities.as_ref().map(|found| results::reliabilities(study, found, None)).transpose()?,
            ),
            ("proofs.csv", proofs.as_ref().map(|found| results::proofs(study, found))),
        ];
        for (name, rows) in tables.into_iter().filter_map(|(name, rows)| Some((name, rows?))) {
            self.write(name, rows, &summary.components)?;
            stale.retain(|own| *own != name);
        }
        json!(summary).as_object().into_iter().flatten().for_each(|(name, value)| report[name] = value.clone());
        (report["reliabilities"], report["deregression"]) = (
            json!(reliabilities.as_ref().map(|found| &found.summary)),
            json!(proofs.as_ref().map(|found| &found.reports)),
        );
        Ok(())
    }
}
