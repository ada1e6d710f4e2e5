//! Benchmarks and the papers' experiments. Each prints a Markdown table, and compares only within
//! its own run.

mod command;
mod faults;
mod follow_ups;
pub mod harness;
mod herds;
mod import;
mod imputation;
mod kernels;
mod measure;
mod methods;
mod national;
mod papers;
mod portal;
mod ranks;
mod reliabilities;
mod scaling;
mod serving;
mod threshold;
mod workloads;

pub use command::Bench;
