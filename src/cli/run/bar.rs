//! A progress bar on the terminal.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::progress::Progress;

const TICK: Duration = Duration::from_millis(100);
const LENGTH: f64 = 1000.0;
/// A solve ends near a residual of 1e-7.
const DIGITS_TO_SOLVE: f64 = 7.0;

/// Shows a bar for the running step of `work`, and a line for each that has ended.
pub fn showing<T>(work: impl FnOnce(&Progress) -> T) -> T {
    let progress = &Progress::default();
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel();
        scope.spawn(move || show(progress, &ended));
        work(progress)
    })
}

fn show(progress: &Progress, ended: &mpsc::Receiver<()>) {
    let style = ProgressStyle::with_template("{spinner} {prefix:24} {bar:30} {msg}");
    let bar = ProgressBar::new(LENGTH as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));

    let mut listed = 0;
    while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
        let status = progress.status();
        for step in &status.steps[listed..] {
            bar.println(format!("  {:24} {:.1} s", step.name, step.seconds));
        }
        listed = status.steps.len();

        let solved = status
            .residual
            .map(|residual| -residual.log10() / DIGITS_TO_SOLVE);
        bar.set_position((LENGTH * status.fraction.or(solved).unwrap_or(0.0)) as u64);
        bar.set_message(match (status.iteration, status.residual) {
            (Some(iteration), Some(residual)) => {
                format!("iteration {iteration}, residual {residual:.1e}")
            }
            _ => String::new(),
        });
        bar.set_prefix(status.step);
        bar.tick();
    }

    bar.finish_and_clear();
}
