//! Text, a line at a time: the one place that deals with encodings and line endings.

use std::io::{BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{ReadOptions, Source, limits};
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

pub struct Lines {
    source: Source,
    reader: Box<dyn BufRead + Send>,
    /// What the bytes of a line are in; `None` while all have been ASCII and nothing was declared.
    line_encoding: Option<&'static Encoding>,
    file_encoding: Option<&'static Encoding>,
    text: String,
    after_return: bool,
    held: bool,
    /// Of the line last read, from 1.
    pub number: u32,
    skipped: Vec<Finding>,
    notes: Notes,
}

/// UTF-16 without a mark shows as a zero in every other byte.
pub(super) fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |offset: usize| {
        head.iter()
            .skip(offset)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|&(offset, _)| 3 * zeros(offset) > head.len() && zeros(1 - offset) == 0)
        .map(|found| found.1)
}

fn encoding_named(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        let detail = format!(
            "\"{}\" is not an encoding; try utf-8 or windows-1252",
            excerpt(label)
        );
        Problem::request("encoding", detail)
    })
}

impl Lines {
    /// Starts below any lines that the options pass over.
    pub fn open(source: &Source, options: &ReadOptions) -> Result<Self> {
        let declared = options
            .encoding
            .as_deref()
            .map(encoding_named)
            .transpose()?;
        let head = source.head()?;
        let marked = Encoding::for_bom(&head).map(|(marked, _)| marked);
        let file_encoding = marked.or(declared).or_else(|| unmarked_utf16(&head));

        let mut reader = source.open()?;
        let mut line_encoding = file_encoding;
        if file_encoding.is_some_and(|encoding| !encoding.is_ascii_compatible()) {
            reader = Box::new(BufReader::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(file_encoding)
                    .build(reader),
            ));
            line_encoding = Some(UTF_8);
        }

        let mut lines = Self {
            source: source.clone(),
            reader,
            line_encoding,
            file_encoding,
            text: String::new(),
            after_return: false,
            held: false,
            number: 0,
            skipped: Vec::new(),
            notes: Notes::default(),
        };

        while lines.number < options.skip_lines.unwrap_or(0) && lines.advance()? {
            lines.skip("by the option skip_lines");
        }
        Ok(lines)
    }

    /// Reports the line last read as passed over.
    pub fn skip(&mut self, why: &str) {
        self.skipped.push(
            Finding::new(excerpt(self.text()))
                .on_line(self.number)
                .noting(why),
        );
    }

    /// What there is to say about the encoding and the skipped lines.
    pub fn into_notes(mut self) -> Notes {
        self.notes
            .list("line_skipped", "Lines that were passed over", self.skipped);
        self.notes
    }

    /// Moves to the next line that is neither blank nor a comment.
    pub fn next_uncommented(&mut self) -> Result<bool> {
        while self.next_filled()? {
            if !self.text().trim_start().starts_with('#') {
                return Ok(true);
            }
            self.skip("a comment");
        }
        Ok(false)
    }

    pub fn encoding(&self) -> &'static str {
        self.file_encoding.unwrap_or(UTF_8).name()
    }

    /// Places a problem on the line last read.
    pub fn here(&self, problem: Problem) -> Problem {
        problem
            .in_file(&self.source.name)
            .on_line(self.number.max(1))
    }

    pub fn fault(&self, detail: impl Into<String>) -> Problem {
        self.here(Problem::file(detail))
    }

    #[inline]
    pub fn text(&self) -> &str {
        self.text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
    }

    /// Makes the next read give the same line again.
    pub fn hold(&mut self) {
        self.held = true;
    }

    /// Moves to the next line that is not blank.
    pub fn next_filled(&mut self) -> Result<bool> {
        while self.advance()? {
            if !self.text().trim_start().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn advance(&mut self) -> Result<bool> {
        if std::mem::take(&mut self.held) {
            return Ok(true);
        }
        let mut bytes = std::mem::take(&mut self.text).into_bytes();
        bytes.clear();
        self.number = self
            .number
            .checked_add(1)
            .ok_or_else(|| limits::passed("lines", u32::MAX))?;

        if !self
            .read_line(&mut bytes)
            .map_err(|problem| self.here(problem))?
        {
            self.number -= 1;
            return Ok(false);
        }

        if memchr::memchr(0, &bytes).is_some() {
            return Err(self.fault("this is not text: it has a zero byte"));
        }
        self.text = self.decode(bytes)?;
        Ok(true)
    }

    fn read_line(&mut self, bytes: &mut Vec<u8>) -> Result<bool> {
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!bytes.is_empty());
            }

            let start = usize::from(std::mem::take(&mut self.after_return) && buffer[0] == b'\n');
            let end = memchr::memchr2(b'\n', b'\r', &buffer[start..]).map(|end| start + end);
            bytes.extend_from_slice(&buffer[start..end.unwrap_or(buffer.len())]);
            if bytes.len() > limits::LINE_BYTES {
                return Err(limits::passed("bytes in a line", limits::LINE_BYTES));
            }

            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.reader.consume(used);
            if end.is_some() {
                return Ok(true);
            }
        }
    }

    fn decode(&mut self, bytes: Vec<u8>) -> Result<String> {
        let bytes = match String::from_utf8(bytes) {
            Ok(text) if self.line_encoding == Some(UTF_8) || text.is_ascii() => return Ok(text),
            Ok(text) if self.line_encoding.is_none() => {
                self.line_encoding = Some(UTF_8);
                return Ok(text);
            }
            Ok(text) => text.into_bytes(),
            Err(error) => error.into_bytes(),
        };

        let guessed = self.line_encoding.is_none();
        let encoding = self
            .line_encoding
            .map_or_else(|| self.guess_code_page(), Ok)?;
        let text = encoding
            .decode_without_bom_handling_and_without_replacement(&bytes)
            .map(String::from);
        let mixed = format!(
            "this line is not in {}, as the rest is; save the file as UTF-8, or give the option \
             encoding",
            encoding.name()
        );

        let text = text.ok_or_else(|| self.fault(mixed))?;
        if guessed {
            self.line_encoding = Some(encoding);
            self.file_encoding = Some(encoding);
            let detail = format!(
                "{} is not UTF-8 and was read as {}, making line {} \"{}\"; if that looks wrong, \
                 give the option encoding",
                self.source.name,
                encoding.name(),
                self.number,
                excerpt(&text)
            );

            self.notes
                .warnings
                .push(Warning::new("encoding_guessed", detail));
            self.notes.guessed(
                &self.source.name,
                "encoding",
                encoding.name(),
                "the letters that are not ASCII",
            );
        }

        Ok(text)
    }

    /// Windows-1252 unless much text speaks for another: a few accented letters are too little to
    /// go by.
    fn guess_code_page(&self) -> Result<&'static Encoding> {
        let mut sample = Vec::new();
        self.source.open()?.take(4 << 20).read_to_end(&mut sample)?;
        let runs = sample
            .windows(3)
            .filter(|bytes| bytes.iter().all(|byte| !byte.is_ascii()))
            .count();
        if runs == 0
            && sample
                .iter()
                .filter(|byte| !byte.is_ascii())
                .collect::<std::collections::HashSet<_>>()
                .len()
                < 8
        {
            return Ok(encoding_rs::WINDOWS_1252);
        }

        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&sample, false);
        Ok(detector.guess(None, Utf8Detection::Deny))
    }
}
