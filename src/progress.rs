//! The observer that long work reports to, and that tells it when to stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::problem::{Code, Problem, Result};

/// Where a piece of work stands.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The step that is running.
    pub step: String,
    /// How much of the step is done, from 0 to 1, where that is known.
    pub fraction: Option<f64>,
    /// The solver's iteration.
    pub iteration: Option<usize>,
    /// The solver's relative residual.
    pub residual: Option<f64>,
    /// Up to 200 iterations of the latest solve, each with its residual.
    pub residuals: Vec<[f64; 2]>,
    /// The steps that have ended.
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Step {
    pub name: String,
    pub seconds: f64,
}

#[derive(Default)]
pub struct Progress {
    state: Mutex<(Status, Option<Instant>)>,
    canceled: AtomicBool,
}

impl Progress {
    fn state(&self) -> MutexGuard<'_, (Status, Option<Instant>)> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn step(&self, name: &str) -> Result<()> {
        let steps = self.steps();
        let residuals = self.status().residuals;
        *self.state() = (
            Status {
                step: name.into(),
                steps,
                residuals,
                ..Status::default()
            },
            Some(Instant::now()),
        );
        self.check()
    }

    pub fn advance(&self, done: usize, total: usize) -> Result<()> {
        self.state().0.fraction = Some(done as f64 / total.max(1) as f64);
        self.check()
    }

    pub fn iterate(&self, iteration: usize, residual: f64) -> Result<()> {
        let status = &mut self.state().0;
        let history = &mut status.residuals;
        if status.iteration.is_none_or(|last| last > iteration) {
            history.clear();
        }

        if history.len() == 200 {
            *history = history.iter().step_by(2).copied().collect();
        }
        if residual.is_finite()
            && history
                .last()
                .is_none_or(|last| iteration as f64 - last[0] >= (iteration / 200).max(1) as f64)
        {
            history.push([iteration as f64, residual]);
        }

        status.iteration = Some(iteration);
        status.residual = Some(residual);
        self.check()
    }

    /// Shows another job's progress as that of the running step.
    pub fn follow(&self, other: Status) -> Result<()> {
        let status = &mut self.state().0;
        status.fraction = other.fraction;
        status.iteration = other.iteration;
        status.residual = other.residual;
        status.residuals = other.residuals;
        self.check()
    }

    pub fn check(&self) -> Result<()> {
        if self.canceled.load(Ordering::Relaxed) {
            Err(Problem::new(Code::Canceled, "the job was canceled"))
        } else {
            Ok(())
        }
    }

    pub fn cancel(&self) {
        self.canceled.store(true, Ordering::Relaxed);
    }

    pub fn status(&self) -> Status {
        self.state().0.clone()
    }

    /// The time of every step so far, the running one included.
    pub fn steps(&self) -> Vec<Step> {
        let (status, started) = &*self.state();
        let running = started.map(|at| Step {
            name: status.step.clone(),
            seconds: at.elapsed().as_secs_f64(),
        });
        let mut steps = status.steps.clone();
        if let Some(running) = running {
            // A step that runs once per trait is listed once.
            match steps.iter_mut().find(|step| step.name == running.name) {
                Some(step) => step.seconds += running.seconds,
                None => steps.push(running),
            }
        }
        steps
    }
}
