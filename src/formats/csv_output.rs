//! CSV as we write it: RFC 4180 in UTF-8, with numbers at full precision.

use std::io::Write;

use serde::Serialize;

use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::identifiers::looks_like_formula;

/// One value of a result table.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Cell {
    Empty,
    Text(String),
    Number(f64),
    Integer(i64),
    Flag(bool),
    /// Lists are stored, and spread over several rows when shown.
    Numbers(Vec<f64>),
    Integers(Vec<i32>),
}

macro_rules! cell_from {
    ($($type:ty => $variant:ident,)*) => {
        $(impl From<$type> for Cell {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

cell_from! {
    &str => Text,
    String => Text,
    f64 => Number,
    i32 => Integer,
    u32 => Integer,
    i64 => Integer,
    bool => Flag,
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, Into::into)
    }
}

/// The csv crate's own conversion hides the kind of error, and a full disk must be told as one.
fn unwrapped(error: csv::Error) -> std::io::Error {
    match error.kind() {
        csv::ErrorKind::Io(inner) => std::io::Error::new(inner.kind(), error),
        _ => error.into(),
    }
}

pub struct CsvWriter<W: Write> {
    writer: csv::Writer<W>,
    for_spreadsheet: bool,
    /// The text of the number that is being written.
    number: Vec<u8>,
}

impl<W: Write> CsvWriter<W> {
    /// For a spreadsheet, text that it would run, round or strip of zeros gets an apostrophe in
    /// front.
    pub fn new(out: W, for_spreadsheet: bool) -> Self {
        Self {
            writer: csv::Writer::from_writer(out),
            for_spreadsheet,
            number: Vec::new(),
        }
    }

    pub fn header(&mut self, names: &[impl AsRef<str>]) -> std::io::Result<()> {
        self.row(
            &names
                .iter()
                .map(|name| name.as_ref().into())
                .collect::<Vec<_>>(),
        )
    }

    pub fn row(&mut self, cells: &[Cell]) -> std::io::Result<()> {
        let would_change = |text: &str| {
            let digits = text.bytes().all(|byte| byte.is_ascii_digit());
            looks_like_formula(text)
                || (digits && (text.len() > 11 || (text.len() > 1 && text.starts_with('0'))))
        };
        for cell in cells {
            match cell {
                Cell::Empty => self.writer.write_field(""),
                Cell::Text(text) if self.for_spreadsheet && would_change(text) => {
                    self.writer.write_field(format!("'{text}"))
                }
                Cell::Text(text) => self.writer.write_field(text),
                other => {
                    self.number.clear();
                    serde_json::to_writer(&mut self.number, other)?;
                    self.writer.write_field(&self.number)
                }
            }
            .map_err(unwrapped)?;
        }
        self.writer.write_record(None::<&[u8]>).map_err(unwrapped)
    }

    pub fn finish(self) -> std::io::Result<W> {
        self.writer.into_inner().map_err(|error| error.into_error())
    }
}

pub fn write_table(table: &Table, out: impl Write) -> std::io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(&table.header).map_err(unwrapped)?;
    for row in 0..table.rows() {
        let cells = table.columns.iter().map(|column| column.get(row));
        writer.write_record(cells).map_err(unwrapped)?;
    }
    writer.flush()
}
