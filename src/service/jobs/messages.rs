//! What a service and its child process tell each other: a line of JSON each, on the child's
//! standard input and output. Both are the same program, so none of this is a stored format.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::ranks::Address;
use crate::genetics::inputs::request::EvaluationRequest;
use crate::problem::Result;
use crate::progress::Status;
use crate::service::operations::impute::ImputationRequest;
use crate::service::settings::Settings;
use crate::service::store::jobs::Lease;
use crate::service::store::resources::Collection;

/// The first line that a child reads.
#[derive(Serialize, Deserialize)]
pub struct Assignment {
    pub settings: Settings,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Check a request against its data, and estimate its memory.
    Check {
        collection: Collection,
        request: Box<EvaluationRequest>,
    },
    CheckImputation(ImputationRequest),
    /// Do a job, with any other ranks, and store its result.
    Run(Lease, Option<Address>),
}

/// Any later line.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stop {
    /// The job is no longer this worker's.
    Cancel,
    /// The worker is stopping, so leave a checkpoint for the next.
    Drain,
}

/// What a child writes.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Progress(Status),
    Ended(Result<Value>),
}
