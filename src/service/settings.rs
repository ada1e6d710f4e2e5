//! The service's settings: built-in defaults, then a file, then the environment.
//! `config/default.toml` explains each.

use std::path::{Path, PathBuf};
use std::time::Duration;

use config::{Config, Environment, File, FileFormat};
use serde::{Deserialize, Serialize};

use crate::machine;
use crate::problem::{Code, Problem, Result};

const DEFAULTS: &str = include_str!("../../config/default.toml");

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub listen: String,
    pub data_dir: PathBuf,
    pub store: String,
    store_timeout_seconds: f64,
    pub database_connections: u32,
    pub workers: usize,
    pub threads: usize,
    memory_gb: f64,
    resident_gb: f64,
    lease_seconds: f64,
    rank_timeout_seconds: f64,
    pub max_attempts: i32,
    pub max_retries: i32,
    retry_seconds: f64,
    checkpoint_seconds: f64,
    drain_seconds: f64,
    orphan_seconds: f64,
    bin_days: f64,
    max_upload_gb: f64,
    max_unpacked_gb: f64,
    max_request_mb: f64,
    pub max_batch_animals: usize,
    pub requests_per_second: u32,
    client_timeout_seconds: f64,
    pub cors_origins: String,
    pub log_format: LogFormat,
    pub log_level: String,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    Text,
    Json,
}

fn seconds(value: f64) -> Duration {
    Duration::try_from_secs_f64(value.min(1e9)).unwrap_or_default()
}

fn gigabytes_or_share(gigabytes: f64, share: f64) -> f64 {
    if gigabytes > 0.0 {
        gigabytes
    } else {
        share * machine::memory() as f64 / 1e9
    }
}

impl Settings {
    pub fn load(file: Option<&Path>) -> Result<Self> {
        // Other HERDSTEP_ variables are the user's own, such as a key kept for curl.
        let is_setting = |name: &str| {
            name.strip_prefix("HERDSTEP_")
                .is_some_and(|name| DEFAULTS.contains(&format!("\n{} =", name.to_lowercase())))
        };
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let environment = Environment::with_prefix("HERDSTEP").source(Some(
            variables.filter(|(name, _)| is_setting(name)).collect(),
        ));

        let config = Config::builder()
            .add_source(File::from_str(DEFAULTS, FileFormat::Toml))
            .add_source(Vec::from_iter(
                file.map(|path| File::from(path).format(FileFormat::Toml)),
            ))
            .add_source(environment);
        let invalid = |why: String| {
            Problem::new(
                Code::InvalidRequest,
                format!("the settings are not valid: {why}"),
            )
        };

        let mut settings: Self = config
            .build()
            .and_then(Config::try_deserialize)
            .map_err(|error| invalid(error.to_string()))?;

        // Fixed now, so that they are looked up once and child processes are told the same.
        settings.memory_gb = gigabytes_or_share(settings.memory_gb, 0.7);
        settings.resident_gb = gigabytes_or_share(settings.resident_gb, 0.2);

        let positive = [
            ("lease_seconds", settings.lease_seconds),
            ("rank_timeout_seconds", settings.rank_timeout_seconds),
            ("client_timeout_seconds", settings.client_timeout_seconds),
            ("store_timeout_seconds", settings.store_timeout_seconds),
            ("max_batch_animals", settings.max_batch_animals as f64),
            ("max_attempts", settings.max_attempts.into()),
        ];
        match positive.iter().find(|(_, value)| *value <= 0.0) {
            Some((name, _)) => Err(invalid(format!("{name} must be above 0"))),
            None => Ok(settings),
        }
    }

    pub fn job_memory(&self) -> u64 {
        (self.memory_gb * 1e9) as u64
    }

    pub fn resident_memory(&self) -> u64 {
        (self.resident_gb * 1e9) as u64
    }

    pub fn lease(&self) -> Duration {
        seconds(self.lease_seconds)
    }

    pub fn rank_timeout(&self) -> Duration {
        seconds(self.rank_timeout_seconds)
    }

    pub fn checkpoint_interval(&self) -> Duration {
        seconds(self.checkpoint_seconds)
    }

    pub fn drain(&self) -> Duration {
        seconds(self.drain_seconds)
    }

    pub fn orphan_age(&self) -> Duration {
        seconds(self.orphan_seconds)
    }

    pub fn time_in_bin(&self) -> Duration {
        seconds(self.bin_days * 24.0 * 3600.0)
    }

    pub fn first_retry_pause(&self) -> Duration {
        seconds(self.retry_seconds)
    }

    pub fn store_timeout(&self) -> Duration {
        seconds(self.store_timeout_seconds)
    }

    pub fn client_timeout(&self) -> Duration {
        seconds(self.client_timeout_seconds)
    }

    pub fn max_upload(&self) -> u64 {
        (self.max_upload_gb * 1e9) as u64
    }

    pub fn max_unpacked(&self) -> u64 {
        (self.max_unpacked_gb * 1e9) as u64
    }

    pub fn max_request(&self) -> u64 {
        (self.max_request_mb * 1e6) as u64
    }
}
