//! Tables: delimited text and spreadsheets.

mod builder;
pub mod delimited;
mod header;
mod reading;
mod spreadsheet;

pub use header::HeaderRule;
pub use reading::{Layout, ReadTable, read};
