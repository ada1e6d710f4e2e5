//! The command's arguments and its steps.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::bar;
use super::loading::Task;
use super::output::{self, Output};
use super::solving::{Checkpoints, Solved};
use crate::formats::results::Particulars;
use crate::formats::{ReadOptions, results};
use crate::genetics::follow_ups::deregression::{self, Herds, ProofsFor};
use crate::genetics::follow_ups::reliability::{self, ReliabilityMethod, Scheme};
use crate::genetics::follow_ups::variance::{Estimated, estimate_from};
use crate::genetics::follow_ups::variance::{stand_in_warning, with_unit_covariances};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::model::plan::Plan;
use crate::genetics::model::quality::Quality;
use crate::genetics::model::study::{Inputs, Study};
use crate::genetics::solving::{Control, Counts, Fit, Summary, other_solutions};
use crate::guess::Notes;
use crate::mpi::{self, World, end_process};
use crate::numerics::packed::Shelf;
use crate::numerics::ranks::Peers;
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
    /// How often the solver leaves a checkpoint in the results' folder
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    checkpoint_seconds: Duration,
    /// Under mpirun, a rank that is silent for this long is lost
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    rank_timeout_seconds: Duration,
    #[command(flatten)]
    options: ReadOptions,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| *seconds <= 1e9);
    let duration = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("this is not a number of seconds")
}

/// What the calls leave.
fn memory(shelf: &Shelf) -> u64 {
    (crate::machine::memory() / 10 * 9).saturating_sub(shelf.memory_taken())
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let shelf = Shelf::for_command();
        let Some(world) = World::join(self.rank_timeout_seconds)? else {
            return self.lead(&shelf);
        };
        if !world.is_leader() {
            return world.help(mpi::helper(shelf));
        }

        world.on_loss(|problem| {
            let advice =
                ". The same command goes on from the last checkpoint, on any number of ranks";
            end_process(problem.adding(advice));
        });
        let outcome = self.lead(&shelf.among(Some(Peers::new(world.ranks, world.link()))));
        outcome.and(world.leave())
    }

    fn lead(&self, shelf: &Shelf) -> Result<()> {
        let notes = bar::showing(|progress| self.work(shelf, progress))?;
        output::tell(&notes);
        say(&format!("Wrote the results to {}", self.out.display()));
        Ok(())
    }

    fn work(&self, shelf: &Shelf, progress: &Progress) -> Result<Notes> {
        progress.step("reading")?;
        let Task {
            mut request,
            mut inputs,
            estimates,
            notes,
        } = Task::load(&self.request, &self.options, self.estimate, shelf)?;
        let memory = memory(shelf);
        if request.start_from.is_some() {
            let detail = "only the service keeps earlier evaluations to start from";
            return Err(Problem::request("start_from", detail));
        }

        let mut output = Output::new(&self.out, self.for_spreadsheet, notes);
        if self.dry_run
            && let Some(completed) = with_unit_covariances(&request)?
        {
            request = completed;
            output.notes.warnings.push(stand_in_warning());
        }
        if request.impute && !inputs.genotypes.is_empty() {
            // A fault of the model is to be found before the long work, not after it.
            if !estimates {
                Plan::new(&request, &inputs.data(), memory)?;
            }
            output.imputation(&inputs.impute(progress)?)?;
            for batch in &mut inputs.genotypes {
                batch.calls = batch.calls.dealt(shelf)?;
            }
        }
        if self.dry_run {
            let (plan, mut study) = Study::dry_run(&request, inputs, memory, progress)?;
            report_quality(&plan, &mut study, &mut output, progress)?;
            output.report("counts", Counts::new(study.model()));
            return output.finish(progress);
        }

        if estimates {
            estimate(&mut request, &inputs, memory, &mut output, progress)?;
        }
        if !estimates || request.model.genetic_index().is_some() {
            self.evaluate(&request, inputs, shelf, &mut output, progress)?;
        }
        output.remove_earlier_tables();
        output.finish(progress)
    }

    fn evaluate(
        &self,
        request: &EvaluationRequest,
        inputs: Inputs,
        shelf: &Shelf,
        output: &mut Output,
        progress: &Progress,
    ) -> Result<()> {
        let memory = memory(shelf);
        let counts_herds = self.reliabilities.is_some() || self.deregress == Some(ProofsFor::Sires);
        let has_curves = request.model.genetic_index().is_some() && request.model.has_curves();
        let table: Option<Table> = (counts_herds || has_curves).then(|| inputs.phenotypes.clone());
        let mut particulars = Particulars::default();
        if let Some(book) = &inputs.herdbook {
            particulars.names = book.names(request.name_column.as_deref())?;
        }
        let mut study = Study::prepare(request, inputs, memory, progress)?;
        report_quality(&study.plan.clone(), &mut study, output, progress)?;

        let mut herds = None;
        if let Some(table) = table.as_ref().filter(|_| counts_herds) {
            herds = Herds::new(
                table,
                &study.design,
                self.herd.as_deref(),
                &mut output.notes.warnings,
            )?;
        }

        let checkpoints = Checkpoints::new(&self.out, &study, self.checkpoint_seconds);
        let before = shelf.peers().map(|peers| peers.traffic());
        let Solved { solution, resumed } =
            checkpoints.solve(&study, Control::new(progress, memory))?;
        output.report("resumed", resumed);
        if let Some((peers, before)) = shelf.peers().zip(before) {
            let solve = peers.traffic().since(before);
            output.report("ranks", json!({"count": peers.ranks(), "solve": solve}));
        }
        let (summary, about_solution) = Summary::new(&study.plan, study.model(), &solution);
        output.notes.warnings.extend(about_solution);
        output.report_fields(&summary);
        if let Some(table) = table.filter(|_| has_curves) {
            output.report("curves", summary.curves(&table, &study.plan.request.model)?);
        }

        study.linearise(solution.liabilities.as_ref());
        let solutions = other_solutions(study.model(), &solution);
        let fit = Fit::new(&study, solution)?;
        let follow_ups = self.follow_up(&study, &fit, herds.as_ref(), memory, progress)?;

        progress.step("writing")?;
        let components = &summary.components;
        output.write_table(
            "breeding-values.csv",
            results::breeding_values(&study, &fit, particulars),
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

        follow_ups.write(&study, herds.as_ref(), output)?;
        checkpoints.remove();
        Ok(())
    }

    fn follow_up(
        &self,
        study: &Study,
        fit: &Fit,
        herds: Option<&Herds>,
        memory: u64,
        progress: &Progress,
    ) -> Result<FollowUps> {
        let reliabilities = |method| {
            let options = reliability::Options {
                method,
                scheme: Scheme::E,
                calibrate: true,
            };
            reliability::compute(study.model(), options, memory, progress)
        };
        let proofs = |proofs_for| {
            let options = deregression::Options {
                proofs_for,
                herds,
                ..Default::default()
            };
            deregression::deregress(study, fit, &options, progress)
        };
        Ok(FollowUps {
            reliabilities: self.reliabilities.map(reliabilities).transpose()?,
            proofs: self.deregress.map(proofs).transpose()?,
        })
    }
}

struct FollowUps {
    reliabilities: Option<reliability::Reliabilities>,
    proofs: Option<deregression::Deregression>,
}

impl FollowUps {
    fn write(self, study: &Study, herds: Option<&Herds>, output: &mut Output) -> Result<()> {
        let components = &study.design.components;
        if let Some(found) = &self.reliabilities {
            output.write_table(
                "reliabilities.csv",
                results::reliabilities(study, found, herds),
                components,
            )?;
        }
        if let Some(found) = &self.proofs {
            output.write_table("proofs.csv", results::proofs(study, found), components)?;
            output.notes.warnings.extend_from_slice(&found.warnings);
        }

        output.report(
            "reliabilities",
            self.reliabilities.map(|found| found.summary),
        );
        output.report("deregression", self.proofs.map(|found| found.reports));
        Ok(())
    }
}

/// Puts the estimates in the request.
fn estimate(
    request: &mut EvaluationRequest,
    inputs: &Inputs,
    memory: u64,
    output: &mut Output,
    progress: &Progress,
) -> Result<()> {
    let Estimated {
        estimates: found,
        mut warnings,
    } = match estimate_from(request, inputs.clone(), memory, progress) {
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
