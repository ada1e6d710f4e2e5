//! All the SQL, and the stored files.

pub mod backup;
pub mod bin;
mod bucket;
mod clearing;
mod database;
mod decoding;
mod deletion;
pub mod export_profiles;
mod files;
pub mod grounds;
pub mod jobs;
pub mod keys;
pub mod listing;
pub mod lookups;
pub mod metadata;
mod paging;
mod queries;
pub mod rankings;
pub mod releases;
pub mod resources;
pub mod routines;
pub mod runs;
mod scans;
pub mod shards;
pub mod submission;
pub mod tables;
mod tie;

pub use database::Store;
pub use files::Files;
pub use paging::{Page, Paging};
