//! Values or proofs as CSV, with each sire's daughters.

use std::io::Write;

use super::{Export, ExportFile};
use crate::formats::csv_output::{Cell, CsvWriter};
use crate::problem::Result;

pub fn write(export: &Export, file: ExportFile, out: &mut dyn Write) -> Result<()> {
    let for_spreadsheet = file == ExportFile::Spreadsheet;
    if for_spreadsheet {
        out.write_all("\u{feff}".as_bytes())?;
    }

    let mut writer = CsvWriter::new(out, for_spreadsheet);
    let value = if export.is_deregressed {
        "deregressed"
    } else {
        "ebv"
    };
    writer.header(&[
        "animal",
        "term",
        "trait",
        value,
        "reliability",
        "daughters",
        "herds",
        "edc",
    ])?;

    for node in export.population.animals() {
        for (component, entry) in export.entries(file, node) {
            // Daughters are counted by the reliability job.
            let daughters = entry.reliability.map(|_| entry.daughters);
            writer.row(&[
                Cell::from(export.population.ids.get(node)),
                Cell::from(component.term.as_str()),
                Cell::from(component.trait_name.as_str()),
                Cell::from(entry.value),
                Cell::from(entry.reliability),
                Cell::from(daughters.map(|daughters| daughters.count)),
                Cell::from(daughters.map(|daughters| daughters.herds)),
                Cell::from(daughters.map(|daughters| daughters.effective)),
            ])?;
        }
    }

    writer.finish()?;
    Ok(())
}
