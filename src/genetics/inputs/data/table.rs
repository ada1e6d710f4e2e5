//! A table of text. Which columns are numbers is known only when a model asks for them.

use std::hash::{BuildHasher, Hash, Hasher};

use hashbrown::{DefaultHashBuilder, HashTable};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Texts;
use crate::problem::{Problem, Result, excerpt, some_of};

/// The character before a number's fraction.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    pub file: String,
    /// The columns' positions, from "1", where the file has no header.
    pub header: Vec<String>,
    pub has_header: bool,
    pub columns: Vec<Texts>,
    /// Each row's line in the file.
    pub lines: Vec<u32>,
    /// As declared, or as the table's own numbers show it; `None` where they do not.
    pub decimal: Option<Decimal>,
}

/// A row with the same cells as an earlier one.
pub struct Repeat {
    pub row: usize,
    pub first: usize,
}

pub fn is_missing(text: &str) -> bool {
    matches!(
        text,
        "" | "." | "NA" | "na" | "N/A" | "n/a" | "#N/A" | "NULL" | "NaN" | "nan"
    )
}

/// No parent, or no level of a random effect.
pub fn is_unknown(text: &str) -> bool {
    is_missing(text) || text.bytes().all(|byte| byte == b'0')
}

impl Table {
    /// An empty table to be filled by [`Self::push`].
    pub fn new(file: &str, header: &[impl AsRef<str>]) -> Self {
        Self {
            file: file.into(),
            header: header.iter().map(|name| name.as_ref().into()).collect(),
            has_header: true,
            columns: vec![Texts::default(); header.len()],
            lines: Vec::new(),
            decimal: Some(Decimal::Point),
        }
    }

    pub fn push(&mut self, row: &[impl AsRef<str>]) {
        assert_eq!(row.len(), self.columns.len());
        for (column, cell) in self.columns.iter_mut().zip(row) {
            column.push(cell.as_ref());
        }
        self.lines.push(self.lines.len() as u32 + 2);
    }

    pub fn rows(&self) -> usize {
        self.lines.len()
    }

    /// Those of the rows that agree with an earlier one of them in all these columns.
    pub fn repeated_rows(
        &self,
        columns: &[usize],
        rows: impl ExactSizeIterator<Item = usize>,
    ) -> Vec<Repeat> {
        let cells = |row: usize| {
            columns
                .iter()
                .map(move |&column| self.columns[column].get(row))
        };
        let hashers = DefaultHashBuilder::default();
        let hash = |row: usize| {
            let mut hasher = hashers.build_hasher();
            for cell in cells(row) {
                cell.hash(&mut hasher);
            }
            hasher.finish()
        };

        let mut seen = HashTable::<u32>::with_capacity(rows.len());
        let mut repeats = Vec::new();
        for row in rows {
            let is_same = |&other: &u32| cells(other as usize).eq(cells(row));
            let entry = seen.entry(hash(row), is_same, |&other| hash(other as usize));
            let first = *entry.or_insert(row as u32).get() as usize;
            if first != row {
                repeats.push(Repeat { row, first });
            }
        }
        repeats
    }

    pub fn retain_rows(&mut self, is_kept: impl Fn(usize) -> bool) {
        let kept: Vec<usize> = (0..self.rows()).filter(|&row| is_kept(row)).collect();
        for column in &mut self.columns {
            *column = kept.iter().map(|&row| column.get(row)).collect();
        }
        self.lines = kept.iter().map(|&row| self.lines[row]).collect();
    }

    /// The row on a line that is known to have one.
    pub fn row_on_line(&self, line: u32) -> usize {
        self.lines.partition_point(|&earlier| earlier < line)
    }

    /// A column by its name, in any letter case where that leaves no doubt. Line breaks do not
    /// count either: a browser rewrites them, or leaves them out.
    pub fn find(&self, name: &str) -> Option<usize> {
        let fold = |text: &str| text.to_lowercase().replace(['\r', '\n'], "");
        let folded = fold(name);
        let mut alike = (0..self.header.len()).filter(|&i| fold(&self.header[i]) == folded);
        self.header
            .iter()
            .position(|heading| heading == name)
            .or_else(|| alike.next().filter(|_| alike.next().is_none()))
    }

    /// The column that the request names at `path`.
    pub fn column(&self, name: &str, path: &str) -> Result<usize> {
        self.find(name).ok_or_else(|| {
            let detail = format!(
                "there is no column \"{}\"; the columns are {}",
                excerpt(name),
                some_of(&self.header)
            );
            Problem::request(path, detail)
                .in_file(&self.file)
                .in_column(name)
        })
    }

    /// Gives a problem the file, line, column and value of a cell.
    pub fn locate(&self, problem: Problem, row: usize, column: usize) -> Problem {
        let problem = problem
            .in_file(&self.file)
            .on_line(self.lines[row])
            .in_column(&self.header[column]);
        problem.with_value(self.columns[column].get(row))
    }

    /// `None` for a missing value.
    pub fn number(&self, row: usize, column: usize) -> Result<Option<f64>> {
        let text = self.columns[column].get(row);
        if is_missing(text) {
            return Ok(None);
        }

        let value = match self.decimal {
            Some(decimal) => decimal.parse(text),
            None if text.contains(',') && Decimal::Comma.parse(text).is_some() => {
                let detail = format!(
                    "\"{text}\" is ambiguous: its comma may mark decimals or thousands; \
                     read the file again with the option decimal=comma or decimal=point"
                );
                return Err(self.locate(Problem::data(detail), row, column));
            }
            None => Decimal::Point.parse(text),
        };

        let hint = if self.decimal == Some(Decimal::Comma) {
            " with a decimal comma"
        } else {
            ""
        };
        let refuse = || Problem::data(format!("\"{}\" is not a number{hint}", excerpt(text)));
        value
            .map(Some)
            .ok_or_else(|| self.locate(refuse(), row, column))
    }

    /// The decimal mark of the numbers that can be read in only one way, if they agree.
    pub fn evident_decimal(&self) -> Option<Decimal> {
        let marked = self
            .columns
            .iter()
            .flat_map(Texts::iter)
            .filter(|text| text.bytes().any(|byte| matches!(byte, b',' | b'.')));
        let mut points = false;
        let mut commas = false;

        for text in marked.take(1_000_000) {
            let point = Decimal::Point.parse(text).is_some();
            let comma = Decimal::Comma.parse(text).is_some();
            points |= point && !comma;
            commas |= comma && !point;
        }

        (points != commas).then_some(if points {
            Decimal::Point
        } else {
            Decimal::Comma
        })
    }
}

impl Decimal {
    /// Also takes thousands in proper groups of three, and a typographic minus.
    pub fn parse(self, text: &str) -> Option<f64> {
        let finite = |text: &str| text.parse::<f64>().ok().filter(|value| value.is_finite());
        if let (Self::Point, Some(value)) = (self, finite(text)) {
            return Some(value);
        }

        let (mark, grouping) = if self == Self::Point {
            ('.', ',')
        } else {
            (',', '.')
        };
        let text = text.replace('−', "-");
        let (whole, fraction) = text
            .split_once(mark)
            .map_or((&*text, None), |(whole, rest)| (whole, Some(rest)));
        let groups: Vec<&str> = whole
            .split([grouping, ' ', '\u{a0}', '\u{202f}', '\''])
            .collect();
        let lead = groups[0].trim_start_matches(['-', '+']);
        let grouped = (1..=3).contains(&lead.len()) && !lead.starts_with('0');
        if groups.len() > 1 && !(grouped && groups[1..].iter().all(|group| group.len() == 3)) {
            return None;
        }

        finite(
            &(groups.concat() + &fraction.map_or(String::new(), |fraction| format!(".{fraction}"))),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(cells: &[&str]) -> Result<Vec<Option<f64>>> {
        let mut table = Table::new("t.csv", &["y"]);
        for cell in cells.iter() {
            table.push(&[cell]);
        }
        table.decimal = table.evident_decimal();
        (0..cells.len()).map(|row| table.number(row, 0)).collect()
    }

    #[test]
    fn the_other_numbers_settle_the_decimal_mark() {
        assert_eq!(
            numbers(&["1,234", "2,5", "NA"]).unwrap(),
            [Some(1.234), Some(2.5), None]
        );
        assert_eq!(
            numbers(&["1,234", "2.5", "−1e2"]).unwrap(),
            [Some(1234.0), Some(2.5), Some(-100.0)]
        );
        assert_eq!(
            numbers(&["1.234,5", "0,125", "1 000"]).unwrap(),
            [Some(1234.5), Some(0.125), Some(1000.0)]
        );
        assert_eq!(numbers(&["1.234"]).unwrap(), [Some(1.234)]);
    }

    #[test]
    fn doubtful_and_broken_numbers_are_refused_with_their_place() {
        let doubtful = numbers(&["7", "1,234"]).unwrap_err();
        assert!(doubtful.detail.contains("decimal=comma") && doubtful.line == Some(3));
        for broken in ["12kg", "inf", "1e999", "1.2.3", "1 2", "--1"] {
            assert_eq!(
                numbers(&["1", broken]).unwrap_err().value.as_deref(),
                Some(broken)
            );
        }
    }
}
