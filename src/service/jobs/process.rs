//! A child process as its parent sees it: started with a task, listened to, watched for its memory,
//! and stopped.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::sync::watch;

use super::messages::{Assignment, Report, Stop, Task};
use crate::in_memory::ledger::{Overrun, Reservation};
use crate::machine;
use crate::problem::{Code, Problem, Result};
use crate::progress::Status;
use crate::service::settings::Settings;

/// The hidden command that a child is started with.
pub const CHILD_COMMAND: &str = "child";

/// A process gains some hundreds of megabytes in this time at the most.
const MEMORY_INTERVAL: Duration = Duration::from_millis(50);

/// How Rust and faer say that an allocation failed.
const OUT_OF_MEMORY: [&str; 2] = ["memory allocation of", "AllocError"];

/// How a child's work came to an end.
pub enum Ending {
    Reported(Result<Value>),
    /// It was killed for the memory that it took.
    Overran(Overrun),
    /// It was told to stop, and killed when it had not done so in time.
    Stopped,
    /// Something else killed it, or it crashed.
    Died(Problem),
}

impl Stop {
    /// How long a child has to end by itself: enough to tidy up, or to write a checkpoint.
    fn grace(self) -> Duration {
        match self {
            Self::Cancel => Duration::from_secs(1),
            Self::Drain => Duration::from_secs(3),
        }
    }
}

fn spawn() -> Result<Child> {
    // This link still leads to the running program after an upgrade has replaced its file.
    let program = match Path::new("/proc/self/exe") {
        link if link.exists() => link.to_path_buf(),
        _ => std::env::current_exe()?,
    };
    Command::new(program)
        .arg0("herdstep")
        .arg(CHILD_COMMAND)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        // Ctrl-C reaches the parent alone, which then lets the work drain.
        .process_group(0)
        .kill_on_drop(true)
        .spawn()
        .map_err(|error| {
            Problem::new(
                Code::Unavailable,
                format!("no process could be started for the work: {error}"),
            )
        })
}

/// A child that has died cannot be written to, which its ending shows.
async fn tell(input: &mut ChildStdin, message: &impl Serialize) {
    let line = format!("{}\n", serde_json::json!(message));
    let _ = input.write_all(line.as_bytes()).await;
}

/// Passes the progress on until the child's output ends, and returns its last word.
async fn listen(output: ChildStdout, progress: &watch::Sender<Status>) -> Option<Result<Value>> {
    let mut lines = BufReader::new(output).lines();
    let mut outcome = None;
    while let Ok(Some(line)) = lines.next_line().await {
        match serde_json::from_str(&line) {
            Ok(Report::Progress(status)) => _ = progress.send_replace(status),
            Ok(Report::Ended(ended)) => outcome = Some(ended),
            Err(error) => tracing::warn!(%error, "a child's report was not understood"),
        }
    }
    outcome
}

/// Copies the child's log to this process's. Returns whether it told of a failed allocation.
async fn relay_log(log: ChildStderr) -> bool {
    let mut lines = BufReader::new(log).split(b'\n');
    let mut ran_out = false;
    while let Ok(Some(mut line)) = lines.next_segment().await {
        let text = String::from_utf8_lossy(&line);
        ran_out |= OUT_OF_MEMORY.iter().any(|sign| text.contains(sign));

        line.push(b'\n');
        let _ = std::io::Write::write_all(&mut std::io::stderr(), &line);
    }
    ran_out
}

async fn watch_memory(process: u32, reservation: &Reservation) -> Overrun {
    loop {
        tokio::time::sleep(MEMORY_INTERVAL).await;
        if let Some(overrun) = reservation.record(machine::private_memory(process)) {
            return overrun;
        }
    }
}

/// Runs a task to its end, or until `stop` comes. The process is gone when this returns, and when
/// it is dropped.
pub async fn run(
    settings: &Settings,
    task: Task,
    reservation: &Reservation,
    progress: &watch::Sender<Status>,
    stop: impl Future<Output = Stop>,
) -> Ending {
    let mut child = match spawn() {
        Ok(child) => child,
        Err(problem) => return Ending::Reported(Err(problem)),
    };
    let process = child.id().expect("a child that has not been waited for");
    let mut input = child.stdin.take().expect("piped");
    let output = child.stdout.take().expect("piped");
    let log = child.stderr.take().expect("piped");

    let command = async {
        tell(
            &mut input,
            &Assignment {
                settings: settings.clone(),
                task,
            },
        )
        .await;
        let stop = stop.await;
        tell(&mut input, &stop).await;
        tokio::time::sleep(stop.grace()).await;
    };

    let heard = tokio::select! {
        heard = async { tokio::join!(listen(output, progress), relay_log(log)) } => Ok(heard),
        overrun = watch_memory(process, reservation) => Err(Ending::Overran(overrun)),
        () = command => Err(Ending::Stopped),
    };

    if heard.is_err() {
        let _ = child.start_kill();
    }
    let status = child.wait().await;

    match heard {
        Err(ending) => ending,
        Ok((Some(Ok(result)), _)) => Ending::Reported(Ok(result)),
        Ok((_, true)) => Ending::Overran(Overrun::Refused),
        Ok((Some(Err(problem)), false)) => Ending::Reported(Err(problem)),
        Ok((None, false)) => {
            let how = status.map_or_else(|error| error.to_string(), |status| status.to_string());
            let detail = format!(
                "the work's process ended with {how}; the likeliest cause is too little memory"
            );
            Ending::Died(Problem::new(Code::WorkerLost, detail))
        }
    }
}
