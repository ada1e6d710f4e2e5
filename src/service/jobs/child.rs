//! The process that does one task for a service or worker. It lives only as long as its parent
//! holds its input open.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, setpriority_process, setrlimit};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Instrument;

use super::context::Context;
use super::messages::{Assignment, Report, Stop, Task};
use super::ranks::Address;
use super::{evaluation, follow_ups, imputation};
use crate::problem::{Problem, Result};
use crate::progress::Progress;
use crate::service::data_folder::{Access, Opened};
use crate::service::logging::start_logging;
use crate::service::operations::check;
use crate::service::store::jobs::Lease;
use crate::service::store::resources::Collection;
use crate::service::threads::blocking;
use crate::service::{App, Shared, routines};

const REPORT_INTERVAL: Duration = Duration::from_millis(100);
const LOWEST_PRIORITY: i32 = 19;

/// Reads the assignment from standard input, and reports on standard output.
pub fn main() -> Result<()> {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    let assignment: Assignment = serde_json::from_str(&line).map_err(Problem::internal)?;
    drop(line);

    start_logging(&assignment.settings)?;
    make_expendable();
    if matches!(assignment.task, Task::Run(..)) {
        // Threads inherit this, so it comes before any is started. Requests and predictions then go
        // before jobs.
        let _ = setpriority_process(None, LOWEST_PRIORITY);
    }

    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(carry_out(assignment));
    report(&Report::Ended(outcome));
    runtime.shutdown_background();
    Ok(())
}

/// Where the machine runs out of memory, the kernel is to take this process, and to write no core
/// of gigabytes.
fn make_expendable() {
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    let _ = setrlimit(
        Resource::Core,
        Rlimit {
            current: Some(0),
            maximum: Some(0),
        },
    );
}

/// A parent that no longer reads has gone, which `obey` finds out.
fn report(report: &Report) {
    let _ = writeln!(std::io::stdout(), "{}", json!(report));
}

/// Waits for the parent's orders, on a thread of its own.
fn obey(app: &App, progress: &Progress) -> ! {
    for line in std::io::stdin().lines().map_while(std::io::Result::ok) {
        if serde_json::from_str(&line).is_ok_and(|stop: Stop| stop == Stop::Drain) {
            app.stopping.send_replace(true);
        }
        progress.cancel();
    }
    // The parent has died, and nobody keeps the lease.
    std::process::exit(1)
}

async fn carry_out(Assignment { settings, task }: Assignment) -> Result<Value> {
    // systemd signals every process of a service. When the work stops is for the parent to say.
    let _ignored = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    ];

    let opened = Opened::new(&settings, Access::Child).await?;
    let work = async |mut store: crate::service::store::Store| {
        if let Task::Run(lease, ranks) = &task {
            store.files = store.files.for_owner(&lease.owner());
            store.files.peers = ranks.as_ref().map(Address::connect).transpose()?;
        }
        let app = App::new(settings, store)?;
        let progress = Arc::new(Progress::default());
        std::thread::spawn({
            let app = app.clone();
            let progress = progress.clone();
            move || obey(&app, &progress)
        });

        match task {
            Task::Check {
                collection,
                request,
            } => Ok(json!(
                check::against_data(&app, collection, *request).await?
            )),
            Task::CheckImputation(request) => Ok(json!(check::imputation(&app, request).await?)),
            Task::Run(lease, _) => {
                let span = tracing::info_span!("job", job = lease.id, attempt = lease.attempt);
                tokio::spawn(report_progress(progress.clone()));
                run_job(app, lease, progress).instrument(span).await?;
                Ok(Value::Null)
            }
        }
    };
    opened.run(work).await
}

async fn report_progress(progress: Arc<Progress>) {
    let mut reported = None;
    loop {
        let status = progress.status();
        if reported.as_ref() != Some(&status) {
            report(&Report::Progress(status.clone()));
            reported = Some(status);
        }
        tokio::time::sleep(REPORT_INTERVAL).await;
    }
}

async fn run_job(app: Shared, lease: Lease, progress: Arc<Progress>) -> Result<()> {
    let resource = app.store.resource_by_key(lease.resource).await?;
    let threads = rayon::ThreadPoolBuilder::new()
        .num_threads(app.settings.threads)
        .thread_name(|number| format!("job-{number}"))
        .build()
        .map_err(Problem::internal)?;
    let context = Context {
        app,
        lease,
        resource,
        progress,
        runtime: tokio::runtime::Handle::current(),
    };
    let span = tracing::Span::current();

    let work = move || match context.resource.collection {
        Collection::Evaluations => evaluation::evaluate(&context),
        Collection::DryRuns => evaluation::dry_run(&context),
        Collection::Reliabilities => follow_ups::reliabilities(&context),
        Collection::Deregressions => follow_ups::deregress(&context),
        Collection::VarianceEstimates => follow_ups::estimate_variances(&context),
        Collection::Validations => follow_ups::validate(&context),
        Collection::Imputations => imputation::impute(&context),
        Collection::RoutineRuns => routines::conduct(&context),
        Collection::Datasets => Err(Problem::internal("a dataset has no job")),
    };
    blocking(move || threads.install(|| span.in_scope(work))).await
}
