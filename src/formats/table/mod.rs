//! Tables: delimited text and spreadsheets.

mod builder;
pub mod delimited;
mod spreadsheet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use builder::HeaderRule;

use super::{ReadOptions, Source};
use crate::genetics::data::Table;
use crate::problem::Result;
use crate::warning::Warning;

/// How a table was read.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Layout {
    /// `text`, `xlsx` or `ods`.
    pub format: String,
    pub encoding: Option<String>,
    pub delimiter: Option<delimited::Delimiter>,
    pub sheet: Option<String>,
}

pub fn read(source: &Source, options: &ReadOptions, rule: HeaderRule) -> Result<(Table, Layout, Vec<Warning>)> {
    let mut builder = builder::TableBuilder::new(&source.name, options.header, rule);
    let read = || {
        let layout = if source.is_spreadsheet()? {
            spreadsheet::read(source, options, &mut builder)
        } else {
            delimited::read(source, options, &mut builder)
        }?;
        let (mut table, warnings) = builder.finish()?;
        table.decimal = options.decimal.or_else(|| table.evident_decimal());
        Ok((table, layout, warnings))
    };
    read().map_err(|problem: crate::problem::Problem| problem.in_file(&source.name))
}
