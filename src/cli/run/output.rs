//! The folder of results, and what is said on the terminal.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use rayon::prelude::*;
use serde::Serialize;
use serde_json::{Value, json};

use crate::formats::csv_output::CsvWriter;
use crate::formats::results::{self, Row, Rows};
use crate::genetics::inputs::genotypes::SNPS_LOST;
use crate::genetics::inputs::imputation::Reference;
use crate::genetics::model::design::Component;
use crate::guess::Notes;
use crate::problem::Result;
use crate::progress::Progress;

const TABLES: [&str; 6] = [
    "breeding-values.csv",
    "solutions.csv",
    "snp-effects.csv",
    "reliabilities.csv",
    "proofs.csv",
    "imputed-animals.csv",
];

/// Rows that are turned into text at one time, and those of them that one thread takes.
const LOT_ROWS: usize = 4096;
const TASK_ROWS: usize = 128;

pub struct Output<'a> {
    folder: &'a Path,
    for_spreadsheet: bool,
    report: Value,
    written: Vec<&'static str>,
    pub notes: Notes,
}

impl<'a> Output<'a> {
    pub fn new(folder: &'a Path, for_spreadsheet: bool, notes: Notes) -> Self {
        Self {
            folder,
            for_spreadsheet,
            report: json!({"program_version": crate::VERSION}),
            written: Vec::new(),
            notes,
        }
    }

    pub fn report(&mut self, field: &str, value: impl Serialize) {
        self.report[field] = json!(value);
    }

    /// Adds each field of a struct.
    pub fn report_fields(&mut self, fields: impl Serialize) {
        for (field, value) in json!(fields).as_object().into_iter().flatten() {
            self.report[field] = value.clone();
        }
    }

    /// Results of an earlier run in this folder would pass for this one's.
    pub fn remove_earlier_tables(&self) {
        for name in TABLES.iter().filter(|name| !self.written.contains(name)) {
            let _ = fs::remove_file(self.folder.join(name));
        }
    }

    pub fn write_table(
        &mut self,
        name: &'static str,
        table: Rows,
        components: &[Component],
    ) -> Result<()> {
        self.written.push(name);
        fs::create_dir_all(self.folder)?;
        let mut file = File::create(self.folder.join(name))?;
        let Rows { layout, mut rows } = table;

        let for_spreadsheet = self.for_spreadsheet;
        let mut header = CsvWriter::new(&mut file, for_spreadsheet);
        header.header(&layout.whole_header(components))?;
        header.finish()?;

        let as_text = |rows: Vec<Row>| {
            let mut writer = CsvWriter::new(Vec::new(), for_spreadsheet);
            for row in rows {
                for shown in layout.expand(row, components) {
                    writer.row(&shown)?;
                }
            }
            writer.finish()
        };
        loop {
            let lot = Vec::from_iter(rows.by_ref().take(LOT_ROWS));
            if lot.is_empty() {
                return Ok(());
            }
            let texts: Vec<_> = lot.into_par_iter().chunks(TASK_ROWS).map(as_text).collect();
            for text in texts {
                file.write_all(&text?)?;
            }
        }
    }

    pub fn imputation(&mut self, reference: &Reference) -> Result<()> {
        self.notes.warnings.extend(reference.all_warnings());
        self.report("imputation", reference.report());
        self.write_table(
            "imputed-animals.csv",
            results::imputed_animals(reference),
            &[],
        )
    }

    pub fn write_json(&self, name: &str, value: &Value) -> Result<()> {
        fs::create_dir_all(self.folder)?;
        Ok(fs::write(self.folder.join(name), format!("{value:#}\n"))?)
    }

    pub fn finish(mut self, progress: &Progress) -> Result<Notes> {
        let mut seen = HashSet::new();
        self.notes
            .warnings
            .retain(|warning| !warning.findings.is_empty() || seen.insert(warning.detail.clone()));
        let notes = std::mem::take(&mut self.notes);
        self.write_table("findings.csv", results::findings(&notes.warnings), &[])?;
        self.report["guesses"] = json!(notes.guesses);
        self.report["warnings"] = json!(notes.warnings);
        self.report["steps"] = json!(progress.steps());
        self.write_json("report.json", &self.report)?;
        Ok(notes)
    }
}

pub fn tell(notes: &Notes) {
    for of_file in notes.guesses.chunk_by(|a, b| a.file == b.file) {
        eprintln!("read {}:", of_file[0].file);
        for guess in of_file {
            eprintln!("  {guess}");
        }
    }

    // What changes every value comes last, where the eye is.
    let (grave, others): (Vec<_>, Vec<_>) = notes
        .warnings
        .iter()
        .partition(|warning| warning.code == SNPS_LOST);
    for warning in others {
        eprintln!("note: {}", warning.detail);
    }
    for warning in grave {
        eprintln!("WARNING: {}", warning.detail);
    }
}
