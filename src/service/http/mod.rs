//! The HTTP API: thin handlers over the operations and the store.

mod access;
mod admin;
mod animals;
mod caching;
mod collections;
pub mod datasets;
mod downloads;
mod extract;
mod jobs;
mod layers;
mod openapi;
mod ranking;
mod reading;
mod releases;
mod routes;
mod routines;
pub mod server;
mod submissions;
mod tables;
mod updates;

pub use admin::{METRICS, NewKey};
pub use datasets::is_multipart;
pub use reading::{Comparisons, Outline, WARNING_HEADER};
pub use releases::PastValues;
pub use routes::{api, description};
