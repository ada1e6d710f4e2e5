//! The log.

use super::settings::{LogFormat, Settings};
use crate::problem::{Problem, Result};

pub fn start_logging(settings: &Settings) -> Result<()> {
    use tracing_subscriber::prelude::*;
    let level: tracing::Level = settings
        .log_level
        .parse()
        .map_err(|_| Problem::request("log_level", "this is error, warn, info or debug"))?;

    // Libraries' own debugging lines may show headers and statements, so they stay at warnings.
    let targets = tracing_subscriber::filter::Targets::new()
        .with_target("herdstep", level)
        .with_default(tracing::Level::WARN.min(level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false);

    let lines = if settings.log_format == LogFormat::Json {
        lines
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed()
    } else {
        lines.boxed()
    };

    tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .try_init()
        .map_err(Problem::internal)
}
