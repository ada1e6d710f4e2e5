//! Rows of cells become a table: titles are set aside, the header is found, and every row must fit.

use super::header::{HeaderRule, Row, is_number};
use crate::formats::limits;
use crate::genetics::inputs::data::{Table, Texts};
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::Finding;

/// Rows that are looked at together to settle the table's shape.
const LOOKED_AT: usize = 60;

pub struct TableBuilder {
    table: Table,
    /// Whether there is a header, where the user has said so.
    declared: Option<bool>,
    rule: HeaderRule,
    /// `None` once the shape is settled.
    first_rows: Option<Vec<Row>>,
    /// A spreadsheet leaves out the empty cells at the end of a row.
    sparse: bool,
    bytes: usize,
    skipped: Vec<Finding>,
    pub notes: Notes,
}

/// The cells up to the last that is not empty.
fn filled(cells: &[impl AsRef<str>]) -> usize {
    cells
        .iter()
        .rposition(|cell| !cell.as_ref().is_empty())
        .map_or(0, |last| last + 1)
}

/// The commonest number of cells in a row.
fn usual_width(rows: &[Row]) -> Option<usize> {
    let rows_with = |width: usize| rows.iter().filter(|row| row.cells.len() == width).count();
    rows.iter()
        .map(|row| row.cells.len())
        .max_by_key(|&width| (rows_with(width), width))
}

impl Row {
    /// A title has few cells, or pads them with empty ones.
    fn spans(&self, usual: usize) -> bool {
        self.cells.len() + 1 >= usual
            && self.cells.iter().filter(|cell| !cell.is_empty()).count() > usual / 2
    }

    fn is_comment(&self, usual: usize) -> bool {
        self.cells[0].starts_with('#') && self.cells.len() != usual
    }
}

impl TableBuilder {
    pub fn new(file: &str, declared: Option<bool>, rule: HeaderRule) -> Self {
        Self {
            table: Table {
                file: file.into(),
                ..Table::default()
            },
            declared,
            rule,
            first_rows: Some(Vec::new()),
            sparse: false,
            bytes: 0,
            skipped: Vec::new(),
            notes: Notes::default(),
        }
    }

    pub fn push_sparse(&mut self, line: u32, cells: &[String]) -> Result<()> {
        self.sparse = true;
        self.push(line, &cells[..filled(cells)])
    }

    pub fn push(&mut self, line: u32, cells: &[impl AsRef<str>]) -> Result<()> {
        if filled(cells) == 0 {
            return Ok(());
        }

        let text_bytes: usize = cells.iter().map(|cell| cell.as_ref().len()).sum();
        self.bytes += text_bytes + 4 * cells.len().max(self.table.header.len());
        if cells.len() > limits::TABLE_COLUMNS {
            return Err(limits::passed("columns in a table", limits::TABLE_COLUMNS).on_line(line));
        }
        if self.bytes > limits::TABLE_BYTES {
            return Err(limits::passed("bytes in a table", limits::TABLE_BYTES).on_line(line));
        }

        let Some(rows) = &mut self.first_rows else {
            return self.add(line, cells);
        };
        rows.push(Row {
            line,
            cells: cells.iter().map(|cell| cell.as_ref().into()).collect(),
        });
        if rows.len() == LOOKED_AT {
            self.settle_shape()
        } else {
            Ok(())
        }
    }

    pub fn skip(&mut self, line: u32, cells: &[impl AsRef<str>], why: &str) {
        let words: Vec<&str> = cells[..filled(cells)].iter().map(AsRef::as_ref).collect();
        if !words.is_empty() {
            self.skipped.push(
                Finding::new(excerpt(&words.join(" ")))
                    .on_line(line)
                    .noting(why),
            );
        }
    }

    fn settle_shape(&mut self) -> Result<()> {
        let Some(mut rows) = self.first_rows.take() else {
            return Ok(());
        };
        let usual = usual_width(&rows).ok_or_else(|| Problem::file("the file has no rows"))?;

        let header = self.find_header(&rows, usual);
        let is_title = |row: &&Row| {
            let is_sentence =
                !self.sparse && row.cells.len() == 1 && usual > 1 && row.cells[0].contains(' ');
            row.is_comment(usual) || is_sentence
        };
        let titles = header.unwrap_or_else(|| rows.iter().take_while(is_title).count());
        for row in rows.drain(..titles) {
            self.skip(row.line, &row.cells, "above the table");
        }

        let header = header.map(|_| rows.remove(0));
        let width = self.width(header.as_ref(), &rows, usual);
        self.name_columns(header, width)?;
        for row in rows {
            self.add(row.line, &row.cells)?;
        }
        Ok(())
    }

    /// The position of the header among the first rows.
    fn find_header(&mut self, rows: &[Row], usual: usize) -> Option<usize> {
        let evidence = |at: usize| self.rule.evidence(&rows[at].cells, &rows[at + 1..]);
        let first = rows
            .iter()
            .position(|row| row.spans(usual) && !row.is_comment(usual));
        if let Some(declared) = self.declared {
            self.notes.given(&self.table.file, "header", declared);
            return first.filter(|_| declared);
        }

        // A title may happen to have as many words as there are columns; then the header is the
        // last row of words.
        let is_title = |at: usize| {
            rows.get(at + 2).is_some()
                && rows[at + 1].spans(usual)
                && !rows[at + 1].cells.iter().any(|cell| is_number(cell))
                && evidence(at + 1).is_some()
                && evidence(at + 2).is_none()
        };
        let candidate = first.map(|at| at + usize::from(is_title(at)));
        let found = candidate.and_then(evidence);

        let why = found.unwrap_or(self.rule.evidence_against());
        self.notes
            .guessed(&self.table.file, "header", found.is_some(), why);
        found.and(candidate)
    }

    fn width(&self, header: Option<&Row>, rows: &[Row], usual: usize) -> usize {
        let widest = rows
            .iter()
            .chain(header)
            .map(|row| filled(&row.cells))
            .max()
            .unwrap_or(0);
        let width = match header {
            _ if self.sparse => widest,
            Some(header) if header.cells.len() + 1 != usual => widest.min(header.cells.len()),
            _ => widest.min(usual),
        };

        // A pedigree's column of dams may be empty throughout.
        if self.rule == HeaderRule::Pedigree {
            width.max(usual.min(3))
        } else {
            width
        }
    }

    /// A column without a heading is called by its number.
    fn name_columns(&mut self, header: Option<Row>, width: usize) -> Result<()> {
        self.table.has_header = header.is_some();
        self.table.columns = vec![Texts::default(); width];
        let Row {
            line,
            cells: mut names,
        } = header.unwrap_or(Row {
            line: 1,
            cells: Vec::new(),
        });

        // R leaves the column of row names without a heading.
        if self.table.has_header && !self.sparse && names.len() + 1 == width {
            names.insert(0, String::new());
        }
        names.resize(width, String::new());

        for (at, heading) in names.iter().enumerate() {
            let heading = if at == 0 {
                heading.trim_start_matches(['#', ' '])
            } else {
                heading
            };
            let mut name = heading.to_string();
            if heading.is_empty() {
                let number = (at + 1).to_string();
                name = if names.contains(&number) {
                    format!("column_{number}")
                } else {
                    number
                };
            }

            if self.table.header.contains(&name) {
                return Err(Problem::file("two columns have this name")
                    .on_line(line)
                    .with_value(&name));
            }
            self.table.header.push(name);
        }

        Ok(())
    }

    /// Why a row is no part of the table.
    fn reason_to_skip(&self, cells: &[impl AsRef<str>]) -> Option<&'static str> {
        let first = cells[0].as_ref();
        let header = self.table.header.iter().map(String::as_str);
        let is_total = ["total", "grand total"]
            .iter()
            .any(|word| first.eq_ignore_ascii_case(word));
        if self.table.has_header && cells.iter().map(AsRef::as_ref).eq(header) {
            Some("the header again")
        } else if first.starts_with('#') && (cells.len() != self.table.header.len() || first == "#")
        {
            Some("a comment")
        } else if self.rule == HeaderRule::Records && is_total {
            Some("a row of totals")
        } else {
            None
        }
    }

    fn add(&mut self, line: u32, cells: &[impl AsRef<str>]) -> Result<()> {
        if let Some(why) = self.reason_to_skip(cells) {
            self.skip(line, cells, why);
            return Ok(());
        }

        let width = self.table.header.len();
        if filled(cells) > width || (cells.len() < width && !self.sparse) {
            let first = excerpt(cells[0].as_ref());
            let count = cells.len();
            let detail = format!(
                "this row, which starts with \"{first}\", has {count} fields, but the table has \
                 {width}"
            );
            return Err(Problem::file(detail).on_line(line).about([first]));
        }

        for (at, column) in self.table.columns.iter_mut().enumerate() {
            column.push(cells.get(at).map_or("", AsRef::as_ref));
        }
        self.table.lines.push(line);
        Ok(())
    }

    pub fn finish(mut self) -> Result<(Table, Notes)> {
        self.settle_shape()?;
        if self.table.rows() == 0 {
            return Err(Problem::file("the file has no rows below its header"));
        }
        self.notes.list(
            "line_skipped",
            "Lines that are not rows of the table",
            self.skipped,
        );
        Ok((self.table, self.notes))
    }
}
