//! The command's arguments and its steps.

use std::path::PathBuf;

use super::bar;
use super::loading::Task;
use super::output::{self, Output};
use crate::formats::{ReadOptions, results};
use crate::genetics::follow_ups::deregression::{self, Herds, ProofsFor};
use crate::genetics::follow_ups::reliability::{self, ReliabilityMethod, Scheme};
use crate::genetics::follow_ups::variance::{Estimated, estimate_from};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::model::plan::Plan;
use crate::genetics::model::quality::Quality;
use crate::genetics::model::study::{Inputs, Study};
use crate::genetics::solving::{Control, Counts, Fit, Summary, other_solutions};
use crate::guess::Notes;
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Run {
    /// An evaluation request in JSON, with file names where the datasets' ids go; or a RENUMF90
    /// parameter file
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
    /// The records' column in which a sire's herds are counted
    #[arg(long, value_name = "COLUMN")]
    herd: Option<String>,
    /// Give the quality report, the counts and the memory needed, without solving
    #[arg(long, conflicts_with_all = ["estimate", "reliabilities", "deregress"])]
    dry_run: bool,
    /// Guard text that a spreadsheet would run or change
    #[arg(long)]
    for_spreadsheet: bool,
    #[command(flatten)]
    options: ReadOptions,
}

fn memory() -> u64 {
    crate::machine::memory() / 10 * 9
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let notes = bar::showing(|progress| self.work(progress))?;
        output::tell(&notes);
        say(&format!("Wrote the results to {}", self.out.display()));
        Ok(())
    }

    fn work(&self, progress: &Progress) -> Result<Notes> {
        progress.step("reading")?;
        let Task {
            mut request,
            inputs,
            estimates,
            notes,
        } = Task::load(&self.request, &self.options, self.estimate)?;
        if request.start_from.is_some() {
            let detail = "only the service keeps earlier evaluations to start from";
            return Err(Problem::request("start_from", detail));
        }

        let mut output = Output::new(&self.out, self.for_spreadsheet, notes);
        if self.dry_run {
            let (plan, mut study) = Study::dry_run(&request, inputs, memory(), progress)?;
            report_quality(&plan, &mut study, &mut output, progress)?;
            output.report("counts", Counts::new(study.model()));
            return output.finish(progress);
        }

        if estimates {
            estimate(&mut request, &inputs, &mut output, progress)?;
        }
        if !estimates || request.model.genetic_index().is_some() {
            self.evaluate(&request, inputs, &mut output, progress)?;
        }
        output.remove_earlier_tables();
        output.finish(progress)
    }

    fn evaluate(
        &self,
        request: &EvaluationRequest,
        inputs: Inputs,
        output: &mut Output,
        progress: &Progress,
    ) -> Result<()> {
        let counts_herds = self.reliabilities.is_some() || self.deregress == Some(ProofsFor::Sires);
        let records: Option<Table> = counts_herds.then(|| inputs.phenotypes.clone());
        let mut study = Study::prepare(request, inputs, memory(), progress)?;
        report_quality(&study.plan.clone(), &mut study, output, progress)?;
        let warnings = &mut output.notes.warnings;
        let herds =
            records.map(|table| Herds::new(&table, &study.design, self.herd.as_deref(), warnings));
        let herds = herds.transpose()?.flatten();

        let solution = study.solve(Control::new(progress, memory()))?;
        let (summary, about_solution) = Summary::new(&study.plan, study.model(), &solution);
        warnings.extend(about_solution);
        let solutions = other_solutions(study.model(), &solution);
        let fit = Fit::new(&study, solution)?;

        let mut reliabilities = None;
        if let Some(method) = self.reliabilities {
            let options = reliability::Options {
                method,
                scheme: Scheme::E,
                calibrate: true,
            };
            reliabilities = Some(reliability::compute(
                study.model(),
                options,
                memory(),
                progress,
            )?);
        }

        let mut proofs = None;
        if let Some(proofs_for) = self.deregress {
            let options = deregression::Options {
                proofs_for,
                herds: herds.as_ref(),
                ..Default::default()
            };
            let found = proofs.insert(deregression::deregress(&study, &fit, &options, progress)?);
            warnings.append(&mut found.warnings);
        }

        progress.step("writing")?;
        let components = &summary.components;
        output.write_table(
            "breeding-values.csv",
            results::breeding_values(&study, &fit),
            components,
        )?;
        output.write_table("solutions.csv", results::solutions(solutions), components)?;

        if fit.effects.is_some() {
            output.write_table(
                "snp-effects.csv",
                results::snp_effects(&study, &fit),
                components,
            )?;
        }

        if let Some(found) = &reliabilities {
            output.write_table(
                "reliabilities.csv",
                results::reliabilities(&study, found, herds.as_ref()),
                components,
            )?;
        }

        if let Some(found) = &proofs {
            output.write_table("proofs.csv", results::proofs(&study, found), components)?;
        }

        output.report_fields(&summary);
        output.report("reliabilities", reliabilities.map(|found| found.summary));
        output.report("deregression", proofs.map(|found| found.reports));
        Ok(())
    }
}

/// Puts the estimates in the request.
fn estimate(
    request: &mut EvaluationRequest,
    inputs: &Inputs,
    output: &mut Output,
    progress: &Progress,
) -> Result<()> {
    let Estimated {
        estimates: found,
        mut warnings,
    } = match estimate_from(request, inputs.clone(), memory(), progress) {
        Ok(outcome) => outcome,
        Err(problem) => {
            let Some(last) = &problem.last_result else {
                return Err(problem);
            };
            output.write_json("last-result.json", last)?;
            return Err(problem.adding(", which was written to last-result.json"));
        }
    };

    // The evaluation that follows repeats those that list animals or records.
    if request.model.genetic_index().is_some() {
        warnings.retain(|warning| warning.findings.is_empty());
    }
    output.notes.warnings.extend(warnings);
    output.report("variance_estimates", &found);
    request.model = found.model;
    request.method = found.method;
    request.estimation = None;
    Ok(())
}

fn report_quality(
    plan: &Plan,
    study: &mut Study,
    output: &mut Output,
    progress: &Progress,
) -> Result<()> {
    let (quality, doubts) = Quality::new(study, progress)?;
    output.notes.warnings.append(&mut study.warnings);
    output.notes.warnings.extend(doubts);
    output.report("request", &plan.request);
    output.report("quality", quality);
    output.report("memory_bytes", plan.memory());
    Ok(())
}
