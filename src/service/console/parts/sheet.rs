//! What a page shows, as a file for a spreadsheet.

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::formats::csv_output::{Cell, CsvWriter};
use crate::problem::Result;

pub fn write(header: &[String], rows: impl Iterator<Item = Vec<Cell>>) -> Result<Vec<u8>> {
    let mut writer = CsvWriter::new("\u{feff}".as_bytes().to_vec(), true);
    writer.header(header)?;
    for row in rows {
        writer.row(&row)?;
    }
    Ok(writer.finish()?)
}

pub fn attachment(name: &str, file: Vec<u8>) -> Response {
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8".into()),
        (
            CONTENT_DISPOSITION,
            format!("attachment; filename=\"{name}\""),
        ),
    ];
    (headers, file).into_response()
}

/// For what the service does not keep: the link holds the file itself.
pub fn embedded(name: &str, file: &[u8], label: &str) -> Markup {
    let address = format!(
        "data:text/csv;charset=utf-8,{}",
        percent_encode(file, NON_ALPHANUMERIC)
    );
    html! { a.button.quiet href=(address) download=(name) { "↓ " (label) } }
}
