//! Herdstep's own files.
//!
//! - `frame` is what every file has around its body: its kind, that kind's format version, and a
//!   checksum.
//! - `kinds` says for each kind which version is written, and how each released version is read.
//! - `frozen` has the bodies' types. They are apart from the domain's, which are therefore free to
//!   change.
//! - `shard` is the one kind that is mapped, and not decoded.

mod checkpoint;
mod export_file;
mod frame;
mod frozen;
mod kinds;
pub mod shard;
#[cfg(test)]
mod tests;

pub use checkpoint::Checkpoint;
pub use export_file::SavedExport;
pub use frame::{Stored, read, verify, write};
