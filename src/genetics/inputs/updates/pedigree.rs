//! A herd book's update: its rows are matched by their animals, and the whole is checked again.

use super::changes::Changes;
use super::rows::{RowUpdate, update_rows};
use crate::genetics::inputs::data::{DateOrder, Table};
use crate::genetics::inputs::pedigree::{Herdbook, NamedColumns, PedigreeOptions, PedigreeReport};
use crate::guess::Notes;
use crate::problem::{Details, Problem, Result};

pub struct UpdatedPedigree {
    pub book: Herdbook,
    pub report: PedigreeReport,
    /// What the book was made from.
    pub table: Table,
    pub changes: Changes,
}

/// The update's rows have the usual headings. `has_sexes` says whether the book's sexes were
/// recorded: those that only follow from a parent's role must follow from it anew.
pub fn update_pedigree(
    book: &Herdbook,
    has_sexes: bool,
    update: RowUpdate,
    options: &PedigreeOptions,
    notes: &mut Notes,
) -> Result<UpdatedPedigree> {
    let updated = update_rows(&book.rows(has_sexes), &["animal".into()], update, notes)?;
    let table = updated.table;

    let usual = |name: &str, given: &Option<String>| {
        let is_there = table.header.iter().any(|heading| heading == name);
        let is_used = is_there && given.as_deref() != Some("none");
        Some(if is_used { name } else { "none" }.to_string())
    };
    let codes = book.unknown_codes.iter();
    let codes = codes.map(|&at| book.ids.get(at as usize).to_string());
    let options = PedigreeOptions {
        columns: NamedColumns {
            animal: usual("animal", &None),
            sire: usual("sire", &None),
            dam: usual("dam", &None),
            sex: usual("sex", &options.columns.sex),
            born: usual("birth_date", &options.columns.born),
        },
        dates: Some(DateOrder::Dmy),
        unknown_codes: options
            .unknown_codes
            .clone()
            .or(book.unknown_codes_given.then(|| codes.collect())),
        monoecious: options.monoecious || book.monoecious,
        ..options.clone()
    };

    // The guesses of this reading are about a table that we wrote ourselves.
    let mut of_whole = Notes::default();
    let checked = Herdbook::new(&table, &options, &mut of_whole);
    let (book, report) = checked.map_err(|problem| {
        let sent_file = update.rows.map_or("", |rows| &rows.file);
        let sent_line = |line: u64| updated.sent_lines[table.row_on_line(line as u32)];
        Problem::from(located(&problem, sent_file, &sent_line))
    })?;
    notes.warnings.extend(of_whole.warnings);

    Ok(UpdatedPedigree {
        book,
        report,
        table,
        changes: updated.changes,
    })
}

/// A refused update leaves no table whose lines could be looked up. So a fault gets its line in the
/// update's file, or none.
fn located(fault: &Details, sent_file: &str, sent_line: &dyn Fn(u64) -> u32) -> Details {
    let line = fault.line.map(sent_line).filter(|&line| line > 0);
    let others = fault.faults.iter();
    Details {
        file: line.map(|_| sent_file.into()).or(fault.file.clone()),
        line: line.map(u64::from),
        faults: Vec::from_iter(others.map(|other| located(other, sent_file, sent_line))),
        ..fault.clone()
    }
}
