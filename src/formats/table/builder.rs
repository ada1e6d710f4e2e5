//! Rows of cells become a table: titles are set aside, the header is found, and every row must fit.

use crate::formats::limits;
use crate::genetics::data::{Decimal, Table, Texts, is_missing, is_unknown};
use crate::genetics::pedigree::is_pedigree_heading;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

/// Rows that are looked at together to settle the table's shape.
const LOOKED_AT: usize = 60;

/// How a header is told from data.
#[derive(Clone, Copy, PartialEq)]
pub enum HeaderRule {
    /// By the usual names, because identifiers are text too.
    Pedigree,
    /// By words where the other rows have numbers.
    Records,
}

type Row = (u32, Vec<String>);

pub struct TableBuilder {
    table: Table,
    declared: Option<bool>,
    rule: HeaderRule,
    first_rows: Option<Vec<Row>>,
    /// A spreadsheet leaves out the empty cells at the end of a row.
    sparse: bool,
    bytes: usize,
    skipped: Vec<Finding>,
    pub warnings: Vec<Warning>,
}

fn is_number(text: &str) -> bool {
    Decimal::Point.parse(text).or(Decimal::Comma.parse(text)).is_some()
}

fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

fn filled(cells: &[impl AsRef<str>]) -> usize {
    cells.iter().rposition(|cell| !cell.as_ref().is_empty()).map_or(0, |last| last + 1)
}

impl HeaderRule {
    fn accepts(self, cells: &[String], below: &[Row]) -> bool {
        let column = |at: usize| below.iter().filter_map(move |(_, row)| row.get(at)).filter(|cell| !is_missing(cell));
        let words = cells.iter().all(|cell| cell.is_empty() || !(is_number(cell) || is_missing(cell)));
        let heads_numbers = |at: usize| {
            !is_missing(&cells[at])
                && !is_number(&cells[at])
                && column(at).next().is_some()
                && column(at).all(|cell| is_number(cell))
        };
        match self {
            Self::Records => {
                words
                    || ((0..cells.len()).any(heads_numbers)
                        && cells.iter().filter(|cell| is_number(cell)).count() * 2 <= cells.len())
            }
            Self::Pedigree => {
                let unlike = |at: usize| {
                    cells.get(at).is_some_and(|cell| {
                        !is_unknown(cell)
                            && (heads_numbers(at) || (!has_digit(cell) && column(at).all(|id| has_digit(id))))
                    })
                };
                cells.iter().filter(|cell| is_pedigree_heading(cell)).count() >= 2
                    || (words && !below.is_empty() && (0..3).all(unlike))
            }
        }
    }
}

impl TableBuilder {
    pub fn new(file: &str, declared: Option<bool>, rule: HeaderRule) -> Self {
        let table = Table { file: file.into(), ..Table::default() };
        Self {
            table,
            declared,
            rule,
            first_rows: Some(Vec::new()),
            sparse: false,
            bytes: 0,
            skipped: Vec::new(),
            warnings: Vec::new(),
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
        self.bytes +=
            cells.iter().map(|cell| cell.as_ref().len()).sum::<usize>() + 4 * cells.len().max(self.table.header.len());
        if cells.len() > limits::TABLE_COLUMNS {
            return Err(limits::passed("columns in a table", limits::TABLE_COLUMNS).on_line(line));
        } else if self.bytes > limits::TABLE_BYTES {
            return Err(limits::passed("bytes in a table", limits::TABLE_BYTES).on_line(line));
        }
        let Some(rows) = &mut self.first_rows else { return self.add(line, cells) };
        rows.push((line, cells.iter().map(|cell| cell.as_ref().into()).collect()));
        if rows.len() == LOOKED_AT { self.settle() } else { Ok(()) }
    }

    fn skip(&mut self, line: u32, cells: &[impl AsRef<str>], why: &str) {
        let text = cells[..filled(cells)].iter().map(AsRef::as_ref).collect::<Vec<_>>().join(" ");
        self.skipped.push(Finding::new(excerpt(&text)).on_line(line).noting(why));
    }

    fn settle(&mut self) -> Result<()> {
        let Some(mut rows) = self.first_rows.take() else { return Ok(()) };
        let counts: Vec<usize> = rows.iter().map(|(_, cells)| cells.len()).collect();
        let commonest =
            counts.iter().max_by_key(|count| (counts.iter().filter(|other| other == count).count(), **count));
        let usual = *commonest.ok_or_else(|| Problem::file("the file has no rows"))?;
        // A title has few cells, or pads them with empty ones.
        let spans = |cells: &[String]| {
            cells.len() + 1 >= usual && cells.iter().filter(|cell| !cell.is_empty()).count() > usual / 2
        };
        let is_comment = |cells: &[String]| cells[0].starts_with('#') && cells.len() != usual;
        let is_header = |at: usize| self.declared.unwrap_or_else(|| self.rule.accepts(&rows[at].1, &rows[at + 1..]));
        let start = (0..rows.len()).find(|&at| spans(&rows[at].1) && !is_comment(&rows[at].1));
        // A title may happen to have as many words as there are columns; then the header is the last row of words.
        let second_header = |at: &usize| {
            self.declared.is_none()
                && rows.get(at + 2).is_some()
                && spans(&rows[at + 1].1)
                && !rows[at + 1].1.iter().any(|cell| is_number(cell))
                && is_header(at + 1)
                && !is_header(at + 2)
        };
        let header = start.map(|at| at + usize::from(second_header(&at))).filter(|&at| is_header(at));
        let is_title = |(_, cells): &&Row| {
            is_comment(cells) || (!self.sparse && cells.len() == 1 && usual > 1 && cells[0].contains(' '))
        };
        let titles = header.unwrap_or_else(|| rows.iter().take_while(is_title).count());
        rows.drain(..titles).for_each(|(line, cells)| self.skip(line, &cells, "above the table"));

        let mut names = if header.is_some() { rows.remove(0).1 } else { Vec::new() };
        let width = match rows.iter().map(|(_, cells)| filled(cells)).max().unwrap_or(0).max(filled(&names)) {
            widest if self.sparse => widest,
            widest if names.len() + 1 == usual && header.is_some() => widest.min(usual),
            widest => widest.min(if header.is_some() { names.len() } else { usual }),
        };
        let width = width.max(if self.rule == HeaderRule::Pedigree { usual.min(3) } else { 0 });
        // R leaves the column of row names without a heading.
        if header.is_some() && !self.sparse && names.len() + 1 == width {
            names.insert(0, String::new());
        }
        names.resize(width, String::new());
        for (at, name) in names.iter().enumerate() {
            let name = if at == 0 { name.trim_start_matches(['#', ' ']) } else { name };
            let name = if name.is_empty() { (at + 1).to_string() } else { name.into() };
            if self.table.header.contains(&name) {
                return Err(Problem::file("two columns have this name")
                    .on_line(rows.first().map_or(1, |(line, _)| line - 1))
                    .with_value(&name));
            }
            self.table.header.push(name);
        }
        (self.table.has_header, self.table.columns) = (header.is_some(), vec![Texts::default(); width]);
        rows.into_iter().try_for_each(|(line, cells)| self.add(line, &cells))
    }

    fn add(&mut self, line: u32, cells: &[impl AsRef<str>]) -> Result<()> {
        let (width, first) = (self.table.header.len(), cells[0].as_ref());
        if self.table.has_header && cells.iter().map(AsRef::as_ref).eq(self.table.header.iter().map(String::as_str)) {
            self.skip(line, cells, "the header again");
        } else if first.starts_with('#') && (cells.len() != width || first == "#") {
            self.skip(line, cells, "a comment");
        } else if self.rule == HeaderRule::Records
            && ["total", "grand total"].iter().any(|word| first.eq_ignore_ascii_case(word))
        {
            self.skip(line, cells, "a row of totals");
        } else if filled(cells) > width || (cells.len() < width && !self.sparse) {
            let detail = format!(
                "this row, which starts with \"{}\", has {} fields, but the table has {width}",
                excerpt(first),
                cells.len()
            );
            return Err(Problem::file(detail).on_line(line).about([excerpt(first)]));
        } else {
            let cells = cells.iter().map(AsRef::as_ref).chain(std::iter::repeat(""));
            self.table.columns.iter_mut().zip(cells).for_each(|(column, cell)| column.push(cell));
            self.table.lines.push(line);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(Table, Vec<Warning>)> {
        self.settle()?;
        if self.table.rows() == 0 {
            return Err(Problem::file("the file has no rows below its header"));
        }
        self.warnings.extend(Warning::listing("line_skipped", "Lines that are not rows of the table", self.skipped));
        Ok((self.table, self.warnings))
    }
}
