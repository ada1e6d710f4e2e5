//! One sheet of an xlsx or ods workbook.

use std::fs::File;
use std::io::{self, BufReader, Read};

use calamine::{Data, Ods, Reader, Xlsx};

use super::Layout;
use super::builder::TableBuilder;
use crate::formats::{ReadOptions, Source, limits};
use crate::problem::{Problem, Result, some_of};
use crate::warning::Finding;

fn text(cell: &Data) -> String {
    match cell {
        // A spreadsheet keeps 15 digits. Longer identifiers are damaged, and this spelling gets
        // them caught.
        Data::Float(value) if value.abs() >= 1e15 => format!("{value:E}").replace('E', "E+"),
        Data::DateTime(moment) if moment.is_datetime() => {
            let (year, month, day, ..) = moment.to_ymd_hms_milli();
            format!("{year}-{month:02}-{day:02}")
        }
        other => other.to_string().replace('\0', " ").trim().into(),
    }
}

fn broken(error: impl std::fmt::Display) -> Problem {
    Problem::file(format!("the workbook cannot be read: {error}"))
}

struct SheetReader<'a> {
    options: &'a ReadOptions,
    table: &'a mut TableBuilder,
    other_sheets: &'a mut Vec<String>,
}

/// `other_sheets` gets those that were passed over, even where the first cannot be read.
pub(super) fn read(
    source: &Source,
    options: &ReadOptions,
    table: &mut TableBuilder,
    other_sheets: &mut Vec<String>,
) -> Result<Layout> {
    let mut archive = source
        .archive()?
        .ok_or_else(|| broken("it is not a zip archive"))?;
    check_unpacked_size(&mut archive, source)?;
    let is_xlsx = archive.index_for_name("xl/workbook.xml").is_some();

    let file = BufReader::new(source.file()?);
    let mut reader = SheetReader {
        options,
        table,
        other_sheets,
    };
    let sheet = if is_xlsx {
        reader.xlsx(file)?
    } else {
        reader.ods(file)?
    };

    let what = "Other sheets, which the option sheet would read";
    table.notes.list(
        "sheet_not_read",
        what,
        other_sheets.iter().map(Finding::new),
    );
    table.notes.settled(
        &source.name,
        "sheet",
        &sheet,
        options.sheet.is_some(),
        "it is the first",
    );

    let format = if is_xlsx { "xlsx" } else { "ods" };
    Ok(Layout {
        format: format.into(),
        encoding: None,
        delimiter: None,
        sheet: Some(sheet),
    })
}

/// The sizes that an archive declares cannot be trusted, so it is unpacked once to nowhere.
fn check_unpacked_size(
    archive: &mut zip::ZipArchive<BufReader<File>>,
    source: &Source,
) -> Result<()> {
    let too_large = || limits::passed("unpacked bytes in a workbook", limits::SPREADSHEET_BYTES);
    let mut left = limits::SPREADSHEET_BYTES.min(source.unpacked_limit);
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index).map_err(broken)?.take(left + 1);
        let size = io::copy(&mut entry, &mut io::sink()).map_err(broken)?;
        left = left.checked_sub(size).ok_or_else(too_large)?;
    }
    Ok(())
}

impl SheetReader<'_> {
    fn choose(&mut self, mut names: Vec<String>) -> Result<String> {
        let wanted = self.options.sheet.as_ref();
        let Some(at) = names
            .iter()
            .position(|name| wanted.is_none_or(|wanted| wanted == name))
        else {
            let detail = format!("there is no such sheet; the sheets are {}", some_of(&names));
            return Err(Problem::file(detail).at("sheet"));
        };

        let chosen = names.remove(at);
        if wanted.is_none() {
            *self.other_sheets = names;
        }
        Ok(chosen)
    }

    fn push(&mut self, line: u32, cells: &[String]) -> Result<()> {
        if line <= self.options.skip_lines.unwrap_or(0) {
            self.table.skip(line, cells, "by the option skip_lines");
            return Ok(());
        }
        self.table.push_sparse(line, cells)
    }

    fn xlsx(&mut self, file: BufReader<File>) -> Result<String> {
        let mut workbook = Xlsx::new(file).map_err(broken)?;
        let sheet = self.choose(workbook.sheet_names())?;
        let mut cells = workbook.worksheet_cells_reader(&sheet).map_err(broken)?;

        let mut row = Vec::new();
        let mut line = 1;
        while let Some(cell) = cells.next_cell().map_err(broken)? {
            let (row_index, column) = cell.get_position();
            if row_index.saturating_add(1) != line {
                self.push(line, &std::mem::take(&mut row))?;
                line = row_index.saturating_add(1);
            }
            let value = text(&cell.get_value().clone().into());
            if !value.is_empty() {
                row.resize((column as usize).min(limits::TABLE_COLUMNS), String::new());
                row.push(value);
            }
        }

        self.push(line, &row)?;
        Ok(sheet)
    }

    fn ods(&mut self, file: BufReader<File>) -> Result<String> {
        let mut workbook = Ods::new(file).map_err(broken)?;
        let sheet = self.choose(workbook.sheet_names())?;
        let range = workbook.worksheet_range(&sheet).map_err(broken)?;

        let first_line = range.start().map_or(1, |(row, _)| row + 1);
        for (line, row) in (first_line..).zip(range.rows()) {
            self.push(line, &Vec::from_iter(row.iter().map(text)))?;
        }
        Ok(sheet)
    }
}
