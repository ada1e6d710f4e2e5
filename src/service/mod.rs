//! The service: HTTP in front, PostgreSQL and stored files behind, and workers between.

mod app;
mod cluster;
mod console;
pub mod data_folder;
mod demo;
mod digests;
mod first_key;
pub mod http;
pub mod jobs;
pub mod logging;
mod operations;
pub mod routines;
pub mod runtime;
pub mod settings;
pub mod store;
mod threads;

pub use app::{App, Shared};
