//! What lets a solve go on after an interruption.

/// The unknowns of a solve that has not ended.
pub struct Checkpoint {
    pub unknowns: Vec<f64>,
}
