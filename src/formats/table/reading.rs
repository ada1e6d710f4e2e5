//! A file of either kind, read as a table.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::builder::TableBuilder;
use super::{HeaderRule, delimited, spreadsheet};
use crate::formats::{ReadOptions, Source};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::name_of;
use crate::guess::Notes;
use crate::problem::{Result, some_of};

/// How a table was read.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Layout {
    /// `text`, `xlsx` or `ods`.
    pub format: String,
    pub encoding: Option<String>,
    pub delimiter: Option<delimited::Delimiter>,
    pub sheet: Option<String>,
}

impl Layout {
    /// Of what is no table.
    pub fn of_format(format: &str) -> Self {
        Self {
            format: format.into(),
            encoding: None,
            delimiter: None,
            sheet: None,
        }
    }
}

pub struct ReadTable {
    pub table: Table,
    pub layout: Layout,
    pub notes: Notes,
    /// Of a workbook whose sheet was not named.
    pub other_sheets: Vec<String>,
}

impl ReadTable {
    /// For the message of a table that is refused.
    pub fn other_sheets_hint(&self) -> String {
        sheets_hint(&self.other_sheets)
    }
}

fn sheets_hint(other_sheets: &[String]) -> String {
    if other_sheets.is_empty() {
        return String::new();
    }
    format!(
        "; this is the first sheet, and the option sheet reads another: {}",
        some_of(other_sheets)
    )
}

pub fn read(source: &Source, options: &ReadOptions, rule: HeaderRule) -> Result<ReadTable> {
    let mut builder = TableBuilder::new(&source.name, options.header, rule);
    let mut other_sheets = Vec::new();
    let layout = if source.is_spreadsheet()? {
        spreadsheet::read(source, options, &mut builder, &mut other_sheets)
    } else {
        delimited::read(source, options, &mut builder)
    };
    let built = layout.and_then(|layout| Ok((layout, builder.finish()?)));
    let (layout, (mut table, mut notes)) = built.map_err(|problem| {
        problem
            .adding(&sheets_hint(&other_sheets))
            .in_file(&source.name)
    })?;

    table.decimal = options.decimal.or_else(|| table.evident_decimal());
    if let Some(decimal) = table.decimal {
        let evidence = "the numbers that can be read in only one way";
        notes.settled(
            &source.name,
            "decimal",
            name_of(decimal),
            options.decimal.is_some(),
            evidence,
        );
    }

    Ok(ReadTable {
        table,
        layout,
        notes,
        other_sheets,
    })
}
