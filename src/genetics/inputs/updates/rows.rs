//! A table's rows, matched with an update's by their keys. A replaced row keeps its place, and new
//! ones follow the others.

use super::changes::{CellChange, Changes};
use super::columns::{Matched, check_dates};
use crate::genetics::inputs::data::{Decimal, Names, Table, Texts, is_missing};
use crate::genetics::inputs::identifiers::whole_number;
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::Finding;

/// Where more rows than this share a key with a different one, it is the key that is wrong.
const TOLERATED_REPEATS: f64 = 0.01;

#[derive(Clone, Copy)]
pub struct RowUpdate<'a> {
    pub rows: Option<&'a Table>,
    /// Its columns are the key's. These go before the others come.
    pub removed: Option<&'a Table>,
}

pub struct UpdatedRows {
    pub table: Table,
    /// Each row's line in the update's file; 0 for one that is not in it.
    pub sent_lines: Vec<u32>,
    pub changes: Changes,
}

/// The key's columns of one table.
struct Keys<'a>(Vec<&'a Texts>);

impl Keys<'_> {
    /// Equal for the spellings that a spreadsheet makes of each other.
    fn write(&self, row: usize, key: &mut String) {
        key.clear();
        for cell in self.cells(row).filter(|cell| !is_missing(cell)) {
            let parts = cell.split(['-', '/', '.']);
            let is_number = |part: &str| part.parse::<u16>().is_ok();
            if cell.len() >= 8 && parts.clone().count() == 3 && parts.clone().all(is_number) {
                key.extend(parts.flat_map(|part| [part.trim_start_matches('0'), "-"]));
            } else {
                key.push_str(whole_number(cell).unwrap_or(cell));
            }
            key.push('\0');
        }
        // Which cells are missing is part of the key too.
        key.extend(
            self.cells(row)
                .map(|cell| if is_missing(cell) { '0' } else { '1' }),
        );
    }

    fn cells(&self, row: usize) -> impl Iterator<Item = &str> {
        self.0.iter().map(move |column| column.get(row))
    }

    fn shown(&self, row: usize) -> String {
        Vec::from_iter(self.cells(row)).join(", ")
    }
}

/// The different keys of a file, each with the first row that has it.
#[derive(Default)]
struct Index {
    keys: Names,
    rows: Vec<usize>,
}

impl Index {
    /// Returns the earlier row with this key, if there is one.
    fn add(&mut self, key: &str, row: usize) -> Option<usize> {
        let earlier = self.find(key);
        if earlier.is_none() {
            self.keys.intern(key);
            self.rows.push(row);
        }
        earlier
    }

    fn find(&self, key: &str) -> Option<usize> {
        self.keys.find(key).map(|at| self.rows[at as usize])
    }
}

fn is_same(old: &str, new: &str, mark: Decimal) -> bool {
    // 007 and 7 are different animals, but 5.10 and 5.1 are one weight.
    let has_fraction = || old.contains(['.', ',']) || new.contains(['.', ',']);
    let number = || mark.parse(old);
    old == new
        || (is_missing(old) && is_missing(new))
        || (has_fraction() && number().is_some() && number() == mark.parse(new))
}

struct Merging<'a> {
    dataset: &'a Table,
    key: &'a [usize],
    sent: &'a Matched,
    updated: UpdatedRows,
}

impl<'a> Merging<'a> {
    fn old_cell(&self, row: usize, column: usize) -> &'a str {
        let cells = self.dataset.columns.get(column);
        cells.map_or("", |cells| cells.get(row))
    }

    fn new_cell(&self, row: usize, column: usize) -> Option<&'a str> {
        self.sent.cells[column].as_ref().map(|cells| cells.get(row))
    }

    fn dataset_keys(&self) -> Keys<'a> {
        Keys(Vec::from_iter(
            self.key.iter().map(|&at| &self.dataset.columns[at]),
        ))
    }

    fn sent_keys(&self) -> Keys<'a> {
        let cells = &self.sent.cells;
        Keys(Vec::from_iter(
            self.key.iter().filter_map(|&at| cells[at].as_ref()),
        ))
    }

    fn columns(&self) -> std::ops::Range<usize> {
        0..self.sent.header.len()
    }

    fn push(&mut self, cells: &[&str], sent_line: u32) {
        self.updated.table.push(cells);
        self.updated.sent_lines.push(sent_line);
    }

    fn index_sent(&self, file: &Table, notes: &mut Notes) -> Result<Index> {
        let keys = self.sent_keys();
        let mut index = Index::default();
        let mut key = String::new();
        let mut repeats = Vec::new();
        let mut faults = Vec::new();
        for (row, &line) in file.lines.iter().enumerate() {
            let fault = |detail: String| Problem::file(detail).in_file(&file.file).on_line(line);
            if keys.cells(row).all(is_missing) {
                let heading = excerpt(&self.sent.header[self.key[0]]);
                faults.push(fault(format!("this row has no {heading}")));
                continue;
            }

            keys.write(row, &mut key);
            let Some(first) = index.add(&key, row) else {
                continue;
            };
            let first_line = file.lines[first];
            let is_equal = |at: usize| self.new_cell(row, at) == self.new_cell(first, at);
            if self.columns().all(is_equal) {
                let note = format!("identical to line {first_line}");
                repeats.push(Finding::new(keys.shown(row)).on_line(line).noting(note));
            } else {
                faults.push(fault(format!(
                    "{} is on line {first_line} too, with other cells",
                    excerpt(&keys.shown(row))
                )));
            }
        }

        Problem::all(faults)?;
        let what = "Rows that the update has more than once, taken once";
        notes.list("update_row_repeated", what, repeats);
        Ok(index)
    }

    fn keep(&mut self, row: usize) {
        let cells = Vec::from_iter(self.columns().map(|at| self.old_cell(row, at)));
        self.push(&cells, 0);
    }

    fn remove(&mut self, row: usize, line: u32) {
        let cells = self.columns().map(|at| CellChange {
            column: &self.sent.header[at],
            old: self.old_cell(row, at),
            new: None,
        });
        let cells = Vec::from_iter(cells.filter(|cell| !cell.old.is_empty()));
        let item = self.dataset_keys().shown(row);
        self.updated.changes.remove(&item, Some(line), cells);
    }

    fn replace(&mut self, row: usize, sent_row: usize, line: u32) {
        let mark = self.dataset.decimal.unwrap_or(Decimal::Point);
        let mut cells = Vec::new();
        let mut changed = Vec::new();
        for at in self.columns() {
            let old = self.old_cell(row, at);
            let differs = |new: &&str| !self.key.contains(&at) && !is_same(old, new, mark);
            let new = self.new_cell(sent_row, at).filter(differs);
            cells.push(new.unwrap_or(old));
            if new.is_some() {
                let column = &self.sent.header[at];
                changed.push(CellChange { column, old, new });
            }
        }

        let item = self.dataset_keys().shown(row);
        self.updated.changes.replace(&item, Some(line), changed);
        self.push(&cells, line);
    }

    fn add(&mut self, sent_row: usize, line: u32) {
        let cell = |at: usize| self.new_cell(sent_row, at).unwrap_or_default();
        let cells = Vec::from_iter(self.columns().map(cell));
        let item = self.sent_keys().shown(sent_row);
        self.updated.changes.add(&item, Some(line));
        self.push(&cells, line);
    }

    /// Goes through the dataset's rows, and then adds those of the update that matched none.
    fn merge(&mut self, update: RowUpdate, notes: &mut Notes) -> Result<()> {
        let sent = match update.rows {
            Some(file) => self.index_sent(file, notes)?,
            None => Index::default(),
        };
        let sent_lines = update.rows.map_or(&[][..], |file| &file.lines);
        let mut removals = Removals::new(update.removed);
        let mut is_matched = vec![false; sent_lines.len()];

        let keys = self.dataset_keys();
        let mut key = String::new();
        for row in 0..self.dataset.rows() {
            keys.write(row, &mut key);
            if let Some(line) = removals.take(&key) {
                self.remove(row, line);
                continue;
            }
            let Some((sent_row, file)) = sent.find(&key).zip(update.rows) else {
                self.keep(row);
                continue;
            };
            if std::mem::replace(&mut is_matched[sent_row], true) {
                return Err(ambiguous(&keys.shown(row), file, sent_row));
            }
            self.replace(row, sent_row, sent_lines[sent_row]);
        }

        for &sent_row in sent.rows.iter().filter(|&&row| !is_matched[row]) {
            self.add(sent_row, sent_lines[sent_row]);
        }
        removals.report_unused(notes);
        Ok(())
    }
}

fn ambiguous(key: &str, file: &Table, row: usize) -> Problem {
    let detail = format!(
        "{} matches several rows of the dataset; add a column to the key, or remove those rows in \
         the same update",
        excerpt(key)
    );
    Problem::data(detail)
        .in_file(&file.file)
        .on_line(file.lines[row])
}

struct Removals<'a> {
    file: Option<&'a Table>,
    index: Index,
    is_used: Vec<bool>,
}

impl<'a> Removals<'a> {
    fn new(file: Option<&'a Table>) -> Self {
        let mut index = Index::default();
        let mut key = String::new();
        if let Some(file) = file {
            let keys = Keys(file.columns.iter().collect());
            for row in 0..file.rows() {
                keys.write(row, &mut key);
                index.add(&key, row);
            }
        }
        Self {
            file,
            index,
            is_used: vec![false; file.map_or(0, Table::rows)],
        }
    }

    /// The line that asks for a row with this key to go.
    fn take(&mut self, key: &str) -> Option<u32> {
        let file = self.file?;
        let row = self.index.find(key)?;
        self.is_used[row] = true;
        Some(file.lines[row])
    }

    fn report_unused(&self, notes: &mut Notes) {
        let Some(file) = self.file else { return };
        let keys = Keys(file.columns.iter().collect());
        let unused = self.index.rows.iter().filter(|&&row| !self.is_used[row]);
        let findings = unused.map(|&row| Finding::new(keys.shown(row)).on_line(file.lines[row]));
        let what = "Rows to be removed that the dataset does not have";
        notes.list("nothing_to_remove", what, findings);
    }
}

/// Under a key that does not tell records apart, a cow's second record would replace her first.
fn check_key(table: &Table, key: &[usize], notes: &mut Notes) -> Result<()> {
    let mut repeats = table.repeated_rows(key, 0..table.rows());
    repeats.retain(|repeat| {
        let differs = |column: &Texts| column.get(repeat.row) != column.get(repeat.first);
        table.columns.iter().any(differs)
    });

    let keys = Keys(key.iter().map(|&at| &table.columns[at]).collect());
    if repeats.len() as f64 > (TOLERATED_REPEATS * table.rows() as f64).max(1.0) {
        let detail = format!(
            "the key does not tell the records apart: {} of them have an earlier one's, such as \
             {}; add a column such as the date",
            repeats.len(),
            excerpt(&keys.shown(repeats[0].row))
        );
        return Err(Problem::request("key", detail));
    }

    let findings = repeats
        .iter()
        .map(|repeat| Finding::new(keys.shown(repeat.row)));
    let what = "Different records with one key, all kept";
    notes.list("key_repeated", what, findings);
    Ok(())
}

fn check_size(dataset: &Table, sent: &Matched) -> Result<()> {
    for (earlier, sent) in dataset.columns.iter().zip(&sent.cells) {
        if earlier.bytes() + sent.as_ref().map_or(0, Texts::bytes) > Texts::MAX_BYTES {
            return Err(Problem::data("a column would hold more than 3 GB of text"));
        }
    }
    Ok(())
}

/// `key` names the columns that tell one row from another. The update has them all.
pub fn update_rows(
    dataset: &Table,
    key: &[String],
    update: RowUpdate,
    notes: &mut Notes,
) -> Result<UpdatedRows> {
    let key = key.iter().map(|name| dataset.column(name, "key"));
    let key = key.collect::<Result<Vec<usize>>>()?;
    let sent = Matched::new(dataset, update.rows, notes)?;
    check_size(dataset, &sent)?;
    for (place, &at) in key.iter().enumerate() {
        let earlier = &dataset.columns[at];
        if let Some((file, cells)) = update.rows.zip(sent.cells[at].as_ref()) {
            check_dates(earlier, cells, file, &sent.header[at])?;
        }
        if let Some(file) = update.removed {
            check_dates(earlier, &file.columns[place], file, &sent.header[at])?;
        }
    }

    let mut merging = Merging {
        dataset,
        key: &key,
        sent: &sent,
        updated: UpdatedRows {
            table: Table {
                has_header: dataset.has_header,
                decimal: dataset.decimal,
                ..Table::new(&updated_name(&dataset.file), &sent.header)
            },
            sent_lines: Vec::new(),
            changes: Changes::default(),
        },
    };
    merging.merge(update, notes)?;

    let updated = merging.updated;
    if updated.table.rows() == 0 {
        return Err(Problem::data("no row would be left"));
    }
    check_key(&updated.table, &key, notes)?;
    Ok(updated)
}

/// Later messages give lines of the whole table, as it can be downloaded, and not of any one file.
fn updated_name(file: &str) -> String {
    const ENDING: &str = ", as updated";
    format!("{}{ENDING}", file.strip_suffix(ENDING).unwrap_or(file))
}
