//! A solve that leaves checkpoints among its results, and goes on from one that it finds there.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::formats::stored::{self, Checkpoint};
use crate::genetics::model::study::Study;
use crate::genetics::solving::{Control, Counts, Solution};
use crate::numerics::cg::State;
use crate::numerics::matrix::Matrix;
use crate::problem::{Problem, Result};

pub struct Checkpoints {
    path: PathBuf,
    interval: Duration,
}

pub struct Solved {
    pub solution: Solution,
    pub resumed: bool,
}

impl Checkpoints {
    /// The file is named after the request and its counts. It gives only the solver's start, so
    /// one of other data would cost time and change no result.
    pub fn new(folder: &Path, study: &Study, interval: Duration) -> Self {
        let identity = json!([study.plan.request, Counts::new(study.model())]);
        let digest = crc32fast::hash(identity.to_string().as_bytes());
        Self {
            path: folder.join(format!("checkpoint-{digest:08x}.herdstep")),
            interval,
        }
    }

    fn load(&self) -> Option<Vec<f64>> {
        let checkpoint: Checkpoint = stored::read(&File::open(&self.path).ok()?).ok()?;
        Some(checkpoint.unknowns)
    }

    fn save(&self, unknowns: &[f64]) -> Result<()> {
        let draft = self.path.with_extension("draft");
        fs::create_dir_all(self.path.parent().unwrap_or(&self.path))?;
        let checkpoint = Checkpoint {
            unknowns: unknowns.to_vec(),
        };
        stored::write(&checkpoint, File::create(&draft)?)?;
        Ok(fs::rename(draft, &self.path)?)
    }

    /// A checkpoint only saves time, so trouble with one is no failure.
    pub fn solve(&self, study: &Study, control: Control) -> Result<Solved> {
        let resume = self.load();
        let resumed = resume.is_some();
        let saved = Mutex::new(Instant::now());
        let observer = |state: &State, _: &mut dyn FnMut() -> Result<Matrix>| {
            let mut saved = saved.lock().unwrap_or_else(PoisonError::into_inner);
            if state.iteration > 0 && saved.elapsed() >= self.interval {
                let complain = |problem: Problem| eprintln!("note: no checkpoint: {problem}");
                self.save(state.x).unwrap_or_else(complain);
                *saved = Instant::now();
            }
        };

        let solution = study.solve(Control {
            resume,
            observer: Some(&observer),
            ..control
        })?;
        Ok(Solved { solution, resumed })
    }

    /// Once the results are written.
    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
        let _ = fs::remove_file(self.path.with_extension("draft"));
    }
}
