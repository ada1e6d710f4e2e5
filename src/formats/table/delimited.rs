//! Text with a row per line, and commas, semicolons, tabs, bars or blanks between its fields.

use std::io::{self, Read};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Layout;
use super::builder::TableBuilder;
use crate::formats::lines::Lines;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::inputs::request::name_of;
use crate::guess::Notes;
use crate::problem::{Problem, Result};
use crate::warning::Finding;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Delimiter {
    Tab,
    Semicolon,
    Comma,
    Bar,
    /// Any run of spaces and tabs.
    Blanks,
}

use Delimiter::*;

const MARKS: [(Delimiter, char); 4] = [(Tab, '\t'), (Semicolon, ';'), (Comma, ','), (Bar, '|')];

impl Delimiter {
    fn mark(self) -> Option<char> {
        MARKS
            .iter()
            .find(|(delimiter, _)| *delimiter == self)
            .map(|(_, mark)| *mark)
    }

    /// The trimmed fields of one line. Quotes keep a field together, and are taken off.
    pub fn split(self, line: &str) -> impl Iterator<Item = &str> {
        let mark = self.mark();
        let mut rest = Some(line);
        std::iter::from_fn(move || {
            let text = rest?
                .trim_start_matches(|letter: char| letter.is_whitespace() && Some(letter) != mark);
            let quoted = text
                .strip_prefix('"')
                .and_then(|inner| inner.find('"'))
                .map_or(0, |end| end + 2);
            let end = text.as_bytes()[quoted..].iter().position(|&byte| {
                mark.map_or(byte == b' ' || byte == b'\t', |mark| byte == mark as u8)
            });
            rest = end.map(|end| &text[quoted + end + 1..]);
            (mark.is_some() || !text.is_empty())
                .then(|| unquoted(&text[..end.map_or(text.len(), |end| quoted + end)]))
        })
    }

    /// The delimiter that a first line such as `sep=;` tells spreadsheets to use.
    pub fn announced_by(line: &str) -> Option<Self> {
        let announced = line.trim_matches('"').strip_prefix("sep=")?;
        let found = MARKS.iter().find(|(_, mark)| announced == mark.to_string());
        found.map(|(delimiter, _)| *delimiter)
    }

    /// As the options give it, as the file announces it, or as its first lines show it.
    pub fn settle(
        source: &Source,
        sample: &[String],
        options: &ReadOptions,
        notes: &mut Notes,
    ) -> Self {
        let announced = sample.first().and_then(|line| Self::announced_by(line));
        let delimiter = options
            .delimiter
            .or(announced)
            .unwrap_or_else(|| Self::detect(sample));
        let evidence = if announced.is_some() {
            "the line sep="
        } else {
            "it splits the rows alike"
        };

        notes.settled(
            &source.name,
            "delimiter",
            name_of(delimiter),
            options.delimiter.is_some(),
            evidence,
        );
        delimiter
    }

    /// The delimiter that gives the most lines one number of fields.
    pub fn detect(lines: &[String]) -> Self {
        let score = |delimiter: Self| {
            let counts: Vec<usize> = lines
                .iter()
                .map(|line| delimiter.split(line).count())
                .collect();
            counts
                .iter()
                .filter(|&&count| count > 1)
                .map(|count| {
                    (
                        counts.iter().filter(|other| *other == count).count(),
                        *count,
                    )
                })
                .max()
                .unwrap_or((0, 0))
        };

        let (best, (agreeing, fields)) = MARKS
            .iter()
            .rev()
            .map(|&(delimiter, _)| (delimiter, score(delimiter)))
            .max_by_key(|(_, score)| score.0)
            .unwrap_or((Comma, (0, 0)));
        let (blank_agreeing, blank_fields) = score(Blanks);

        // "17 4 3,5" is blanks with a decimal comma, and columns may be padded with both tabs and
        // spaces.
        let in_number = |line: &str, at: usize| {
            line[..at].ends_with(|c: char| c.is_ascii_digit())
                && line[at + 1..].starts_with(|c: char| c.is_ascii_digit())
        };
        let decimal_commas = best == Comma
            && lines
                .iter()
                .all(|line| line.match_indices(',').all(|(at, _)| in_number(line, at)));

        let blanks = match best {
            Comma if decimal_commas => (blank_agreeing, blank_fields) >= (agreeing, fields),
            Tab => blank_agreeing > agreeing,
            _ => blank_agreeing > 2 * agreeing,
        };
        if blanks { Blanks } else { best }
    }
}

/// Also takes off ="…", with which spreadsheets are made to keep leading zeros.
fn unquoted(field: &str) -> &str {
    let field = field.trim();
    field
        .strip_prefix("=\"")
        .or(field.strip_prefix('"'))
        .and_then(|inner| inner.strip_suffix('"'))
        .map_or(field, str::trim)
}

/// The first lines that are not blank.
pub fn sample(source: &Source, options: &ReadOptions, count: usize) -> Result<Vec<String>> {
    let mut lines = Lines::open(source, options)?;
    let mut sample = Vec::new();
    while sample.len() < count
        && sample.iter().map(String::len).sum::<usize>() < limits::LINE_BYTES
        && lines.next_filled()?
    {
        sample.push(lines.text().to_string());
    }
    Ok(sample)
}

/// Decoded lines as bytes again, for the csv crate.
struct Decoded {
    lines: Lines,
    pending: io::Cursor<Vec<u8>>,
    /// Bytes since the last whole record: an open quote would otherwise swallow the file.
    unfinished: usize,
    ended: bool,
}

impl Read for Decoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.pending.position() == self.pending.get_ref().len() as u64 {
            self.ended = !self.lines.advance().map_err(io::Error::other)?;
            if self.ended || self.unfinished > limits::LINE_BYTES {
                self.ended = true;
                return Ok(0);
            }
            self.pending.set_position(0);
            self.pending.get_mut().clear();
            self.pending
                .get_mut()
                .extend_from_slice(self.lines.text().as_bytes());
            self.pending.get_mut().push(b'\n');
            self.unfinished += self.lines.text().len();
        }
        self.pending.read(buffer)
    }
}

pub(super) fn read(
    source: &Source,
    options: &ReadOptions,
    table: &mut TableBuilder,
) -> Result<Layout> {
    if source.head()?.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Problem::file(
            "this is an Excel 97 workbook, or one with a password; save it as xlsx or CSV",
        ));
    }
    let sample = sample(source, options, 60)?;
    let delimiter = Delimiter::settle(source, &sample, options, &mut table.notes);
    let mut lines = Lines::open(source, options)?;
    if sample
        .first()
        .is_some_and(|line| Delimiter::announced_by(line).is_some())
    {
        lines.next_filled()?;
    }

    match delimiter.mark() {
        None => {
            while lines.next_filled()? {
                table.push(
                    lines.number,
                    &delimiter
                        .split(lines.text())
                        .take(limits::TABLE_COLUMNS + 1)
                        .collect::<Vec<_>>(),
                )?;
            }
        }
        Some(mark) => lines = read_marked(lines, mark, table)?,
    }

    let encoding = Some(lines.encoding().into());
    table.notes.append(lines.into_notes());
    Ok(Layout {
        format: "text".into(),
        encoding,
        delimiter: Some(delimiter),
        sheet: None,
    })
}

fn read_marked(lines: Lines, mark: char, table: &mut TableBuilder) -> Result<Lines> {
    let decoded = Decoded {
        lines,
        pending: io::Cursor::default(),
        unfinished: 0,
        ended: false,
    };
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(mark as u8)
        .from_reader(decoded);

    let mut record = csv::StringRecord::new();
    let mut spanning = Vec::new();
    let failed = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(error) => Problem::from(error),
        other => Problem::file(format!("{other:?}")),
    };
    while reader.read_record(&mut record).map_err(failed)? {
        let input = reader.get_mut();
        let breaks = memchr::memchr_iter(b'\n', record.as_slice().as_bytes()).count() as u32;
        let line = (input.lines.number + u32::from(input.ended)).saturating_sub(breaks);
        if let Some(cell) = record.iter().find(|cell| breaks > 0 && cell.contains('\n')) {
            if input.ended || cell.matches(mark).count() + 1 >= record.len().max(3) {
                let detail = "a quote opens here and is not closed, so it swallows the rows below";
                return Err(Problem::file(detail).on_line(line).with_value(cell));
            }
            spanning.push(Finding::new(crate::problem::excerpt(cell)).on_line(line));
        }

        input.unfinished = 0;
        table.push(
            line,
            &record
                .iter()
                .map(unquoted)
                .take(limits::TABLE_COLUMNS + 1)
                .collect::<Vec<_>>(),
        )?;
    }

    table.notes.list(
        "cell_spans_lines",
        "Quoted cells that span several lines",
        spanning,
    );
    Ok(reader.into_inner().lines)
}
