//! `herdstep month`: a routine's run from the command line, for cron.

use std::collections::HashSet;
use std::path::PathBuf;
use std::process::ExitCode;

use chrono::{DateTime, Utc};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::remote::{Connection, FormFile, Remote, with_form};
use crate::formats::ReadOptions;
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result};
use crate::service::routines::{RunOptions, RunResult};
use crate::service::store::jobs::{Job, JobState};
use crate::service::store::runs::{RunOutcome, Standing};
use crate::service::store::submission::Accepted;
use crate::terminal::say;
use crate::warning::Warning;

/// 2 is that of a mistyped command.
const NOT_PUBLISHED: u8 = 3;

#[derive(clap::Args)]
pub struct Month {
    routine: String,
    /// New and corrected pedigree rows, records and genotypes, told apart by what they hold
    files: Vec<PathBuf>,
    /// These three say what a file is
    #[arg(long, value_name = "FILE")]
    pedigree: Option<PathBuf>,
    #[arg(long, value_name = "FILE")]
    phenotypes: Option<PathBuf>,
    /// May be repeated, also for maps
    #[arg(long, value_name = "FILE")]
    genotypes: Vec<PathBuf>,
    /// A list of animals whose pedigree rows are to go
    #[arg(long, value_name = "FILE")]
    remove_pedigree: Option<PathBuf>,
    /// A list of records' keys
    #[arg(long, value_name = "FILE")]
    remove_phenotypes: Option<PathBuf>,
    /// A list of animals whose samples are to go
    #[arg(long, value_name = "FILE")]
    remove_genotypes: Option<PathBuf>,
    /// For the run and its results
    #[arg(long)]
    name: Option<String>,
    /// Such as 2027-04-01T06:00:00Z
    #[arg(long, value_name = "TIME")]
    embargo_until: Option<DateTime<Utc>>,
    /// Such as the month. The same command again then waits for the same run, and starts none
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    options: ReadOptions,
}

#[derive(Deserialize)]
struct Run {
    #[serde(flatten)]
    standing: Standing,
    #[serde(flatten)]
    result: RunResult,
    warnings: Vec<Warning>,
}

async fn wait(service: &Connection, job: &str) -> Result<()> {
    loop {
        let request = || Ok(service.get(&format!("/jobs/{job}?wait=30")));
        let job: Job = service.send(request).await?;
        match job.state {
            JobState::Queued | JobState::Running => {}
            JobState::Succeeded => return Ok(()),
            JobState::Failed | JobState::Canceled => {
                let canceled = Problem::new(Code::Canceled, "the run was canceled");
                return Err(job.error.map_or(canceled, Problem::from));
            }
        }
    }
}

fn tell(run: &Run) {
    for update in &run.result.updates {
        let report = &update.report;
        say(&format!(
            "{}: {} added, {} replaced, {} removed, {} unchanged",
            name_of(update.kind),
            report.added,
            report.replaced,
            report.removed,
            report.unchanged
        ));
    }
    let of_updates = run
        .result
        .updates
        .iter()
        .flat_map(|update| &update.warnings);
    // The evaluation repeats what its datasets warned of.
    let mut told = HashSet::new();
    for warning in of_updates.chain(&run.warnings) {
        if told.insert(&warning.detail) {
            say(&format!("note: {}", warning.detail));
        }
    }

    match run.standing.version {
        Some(version) => say(&format!(
            "Published as version {version} of {}",
            run.result.release
        )),
        None => {
            for reason in &run.result.reasons {
                eprintln!("{}: {}", name_of(run.standing.outcome), reason.detail);
            }
        }
    }
}

impl Month {
    fn form(&self) -> Vec<FormFile> {
        let fields = [
            ("file", &self.files[..]),
            ("pedigree", self.pedigree.as_slice()),
            ("phenotypes", self.phenotypes.as_slice()),
            ("genotypes", &self.genotypes),
            ("remove_pedigree", self.remove_pedigree.as_slice()),
            ("remove_phenotypes", self.remove_phenotypes.as_slice()),
            ("remove_genotypes", self.remove_genotypes.as_slice()),
        ];
        let mut files = Vec::new();
        for (field, paths) in fields {
            files.extend(paths.iter().cloned().map(|path| FormFile { field, path }));
        }
        files
    }

    fn query(&self) -> Result<String> {
        let run = RunOptions {
            name: self.name.clone(),
            embargo_until: self.embargo_until,
        };
        let of_run = serde_urlencoded::to_string(run).map_err(Problem::internal)?;
        Ok(format!("{of_run}&{}", self.options.as_query()?))
    }

    pub async fn execute(self) -> Result<ExitCode> {
        let files = self.form();
        let runs = format!(
            "/routines/{}/runs",
            utf8_percent_encode(&self.routine, NON_ALPHANUMERIC)
        );
        let address = format!("{runs}?{}", self.query()?);
        // With a key, a request whose answer was lost can be sent again.
        let random_key = || hex::encode(rand::random::<[u8; 16]>());
        let key = self.idempotency_key.unwrap_or_else(random_key);
        let service = self.remote.connect()?;

        // A refusal that comes while files are being sent may show only as a broken connection.
        let _: serde_json::Value = service
            .send(|| Ok(service.get(&format!("{runs}?limit=1"))))
            .await?;
        let submit = || {
            let request = service.post(&address).header("Idempotency-Key", &key);
            if files.is_empty() {
                return Ok(request.body("{}"));
            }
            with_form(request, &files)
        };
        let accepted: Accepted = service.send(submit).await?;
        say(&format!(
            "The run is {}/routine-runs/{}",
            service.url, accepted.id
        ));

        if let Some(job) = &accepted.job {
            wait(&service, job).await?;
        }
        let run: Run = service
            .send(|| Ok(service.get(&format!("{runs}/{}", accepted.id))))
            .await?;
        tell(&run);
        Ok(match run.standing.outcome {
            Some(RunOutcome::Published) => ExitCode::SUCCESS,
            _ => NOT_PUBLISHED.into(),
        })
    }
}
