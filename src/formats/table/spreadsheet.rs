//! One sheet of an xlsx or ods workbook.

use std::io::{BufReader, Read};

use calamine::{Data, Ods, Reader, Xlsx};

use super::Layout;
use super::builder::TableBuilder;
use crate::formats::{ReadOptions, Source, limits};
use crate::problem::{Problem, Result, some_of};
use crate::warning::{Finding, Warning};

fn text(cell: &Data) -> String {
    match cell {
        // A spreadsheet keeps 15 digits. Longer identifiers are damaged, and this spelling gets them caught.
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

pub(super) fn read(source: &Source, options: &ReadOptions, table: &mut TableBuilder) -> Result<Layout> {
    let mut archive = source.archive()?.ok_or_else(|| broken("it is not a zip archive"))?;
    // The sizes that an archive declares cannot be trusted, so it is unpacked once to nowhere.
    let mut left = limits::SPREADSHEET_BYTES.min(source.unpacked_limit);
    for index in 0..archive.len() {
        let size = std::io::copy(&mut archive.by_index(index).map_err(broken)?.take(left + 1), &mut std::io::sink())
            .map_err(broken)?;
        left = left
            .checked_sub(size)
            .ok_or_else(|| limits::passed("unpacked bytes in a workbook", limits::SPREADSHEET_BYTES))?;
    }
    let (is_xlsx, file) = (archive.index_for_name("xl/workbook.xml").is_some(), BufReader::new(source.file()?));
    let sheet = if is_xlsx {
        let mut workbook = Xlsx::new(file).map_err(broken)?;
        let sheet = choose_sheet(workbook.sheet_names(), options, table)?;
        let (mut cells, mut row, mut line) =
            (workbook.worksheet_cells_reader(&sheet).map_err(broken)?, Vec::<String>::new(), 0);
        while let Some(cell) = cells.next_cell().map_err(broken)? {
            let ((own_line, column), value) = (cell.get_position(), text(&cell.get_value().clone().into()));
            if own_line != line {
                table.push_sparse(line.saturating_add(1), &std::mem::take(&mut row))?;
                line = own_line;
            }
            if !value.is_empty() {
                row.resize((column as usize).min(limits::TABLE_COLUMNS), String::new());
                row.push(value);
            }
        }
        table.push_sparse(line.saturating_add(1), &row)?;
        sheet
    } else {
        let mut workbook = Ods::new(file).map_err(broken)?;
        let sheet = choose_sheet(workbook.sheet_names(), options, table)?;
        let range = workbook.worksheet_range(&sheet).map_err(broken)?;
        let lines = range.start().map_or(1, |(row, _)| row + 1)..;
        lines
            .zip(range.rows())
            .try_for_each(|(line, row)| table.push_sparse(line, &row.iter().map(text).collect::<Vec<_>>()))?;
        sheet
    };
    Ok(Layout {
        format: if is_xlsx { "xlsx" } else { "ods" }.into(),
        encoding: None,
        delimiter: None,
        sheet: Some(sheet),
    })
}

fn choose_sheet(names: Vec<String>, options: &ReadOptions, table: &mut TableBuilder) -> Result<String> {
    let chosen = names.iter().find(|name| options.sheet.as_ref().is_none_or(|wanted| wanted == *name));
    let chosen = chosen.ok_or_else(|| {
        Problem::file(format!("there is no such sheet; the sheets are {}", some_of(&names))).at("sheet")
    })?;
    let others = names.iter().filter(|name| options.sheet.is_none() && *name != chosen).map(Finding::new);
    table.warnings.extend(Warning::listing(
        "sheet_not_read",
        "Other sheets, which the option sheet would read",
        others,
    ));
    Ok(chosen.clone())
}
