//! The command line's grammar, and what each command calls.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use super::impute::Impute;
use super::month::Month;
use super::run;
use super::simulate::{SimulationFlags, simulate};
use super::storage::{adopt_store, back_up, restore};
use crate::bench::Bench;
use crate::formats::genotypes::GenotypeFormat;
use crate::mpi::World;
use crate::problem::Result;
use crate::service::jobs::child;
use crate::service::jobs::process::CHILD_COMMAND;
use crate::service::jobs::ranks::{self, Ranks};
use crate::service::logging::start_logging;
use crate::service::runtime::{self, Duty};
use crate::service::settings::Settings;

/// Single-step genetic evaluation of livestock
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct Location {
    /// Where the private database and the stored files are [default: herdstep-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Location {
    fn settings(self, listen: Option<String>) -> Result<Settings> {
        let mut settings = Settings::load(self.config.as_deref())?;
        settings.data_dir = self.data_dir.unwrap_or(settings.data_dir);
        settings.listen = listen.unwrap_or(settings.listen);
        start_logging(&settings).map(|()| settings)
    }
}

#[derive(Subcommand)]
enum Command {
    /// Serve the API and the console, and run jobs
    Serve {
        /// [default: 127.0.0.1:8080]
        #[arg(long, value_name = "ADDRESS")]
        listen: Option<String>,
        /// Evaluate and publish a simulated herd, and show how to use it
        #[arg(long)]
        demo: bool,
        #[command(flatten)]
        location: Location,
    },
    /// Run jobs for a service, sharing its DATABASE_URL and its store
    Worker {
        /// Serve /healthz, /readyz and /metrics here
        #[arg(long, value_name = "ADDRESS")]
        listen: Option<String>,
        #[command(flatten)]
        location: Location,
    },
    /// Send a month's files to a service's routine, and wait for its run
    ///
    /// The exit status is 0 if the run was published, 3 if it is held, and 1 if it failed.
    Month(Box<Month>),
    /// Evaluate from files, without a service, and write CSV
    Run(Box<run::Run>),
    /// Impute genotype files of any chips to the first one's, without a service
    Impute(Box<Impute>),
    /// Write a simulated population with its true breeding values
    Simulate {
        /// The folder to write to
        #[arg(long, value_name = "DIR", default_value = "herd")]
        out: PathBuf,
        #[arg(long, value_enum, default_value = "blupf90")]
        format: GenotypeFormat,
        #[command(flatten)]
        simulation: SimulationFlags,
    },
    /// Copy the database and the stored files into a new folder; the service may keep running
    Backup {
        folder: PathBuf,
        #[command(flatten)]
        location: Location,
    },
    /// Fill a new data folder, or an empty database, from a backup
    Restore {
        folder: PathBuf,
        #[command(flatten)]
        location: Location,
    },
    /// Tie the store to this database although the two do not seem to belong together
    ///
    /// Files that this database does not know will go to the store's bin.
    AdoptStore {
        #[command(flatten)]
        location: Location,
    },
    /// Do one task for a running service
    #[command(name = CHILD_COMMAND, hide = true)]
    Child,
    /// Print the OpenAPI description
    Openapi,
    /// Measure speed, or repeat a paper's experiment. Its names and output may change between
    /// versions
    Bench(Bench),
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(work);
    // A file that is still being read has lost its client, and has nothing left to save.
    runtime.shutdown_background();
    outcome
}

fn work(listens: bool, settings: Settings) -> Result<()> {
    let ranks = match World::join(settings.rank_timeout())? {
        Some(world) if !world.is_leader() => return ranks::help(world, &settings),
        world => world.map(Ranks::new),
    };
    let worked = block_on(runtime::run(
        settings,
        Duty::Work { listens },
        ranks.clone(),
    ));
    worked.and(ranks.map_or(Ok(()), Ranks::leave))
}

fn execute(command: Command) -> Result<ExitCode> {
    let done = match command {
        Command::Month(month) => return block_on(month.execute()),
        Command::Serve {
            listen,
            demo,
            location,
        } => block_on(runtime::run(
            location.settings(listen)?,
            Duty::Serve { demo },
            None,
        )),
        Command::Worker { listen, location } => work(listen.is_some(), location.settings(listen)?),
        Command::Run(run) => run.execute(),
        Command::Impute(impute) => impute.execute(),
        Command::Simulate {
            out,
            format,
            simulation,
        } => simulate(simulation.into(), &out, format),
        Command::Backup { folder, location } => {
            block_on(back_up(&location.settings(None)?, &folder))
        }
        Command::Restore { folder, location } => {
            block_on(restore(&location.settings(None)?, &folder))
        }
        Command::AdoptStore { location } => block_on(adopt_store(&location.settings(None)?)),
        Command::Child => child::main(),
        Command::Openapi => Ok(writeln!(
            std::io::stdout(),
            "{:#}",
            crate::service::http::description()
        )?),
        Command::Bench(bench) => bench.execute(),
    };
    done.map(|()| ExitCode::SUCCESS)
}

/// Runs the `herdstep` command with this process's arguments.
pub fn main() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(status) => status,
        Err(problem) => {
            eprintln!("error: {problem}");
            ExitCode::FAILURE
        }
    }
}
