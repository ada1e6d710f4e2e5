//! The one error type. Every layer reports a [`Problem`]; HTTP renders it as RFC 9457 and the
//! command line as text.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// Longer lists of animals or faults are cut here; the text then gives the full count.
const LISTED: usize = 1000;

macro_rules! codes {
    ($($name:ident = $status:literal $title:literal,)*) => {
        /// The stable name of a kind of error.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum Code { $(#[doc = $title] $name,)* }

        impl Code {
            pub fn status(self) -> u16 {
                match self { $(Code::$name => $status,)* }
            }

            fn title(self) -> &'static str {
                match self { $(Code::$name => $title,)* }
            }
        }
    };
}

codes! {
    MalformedRequest = 400 "The request cannot be read",
    Unauthorized = 401 "A valid key is needed",
    Forbidden = 403 "This key may not do that",
    NotFound = 404 "Not found",
    MethodNotAllowed = 405 "The route does not take this method",
    Timeout = 408 "The request came too slowly",
    InUse = 409 "Something still needs this",
    NotReady = 409 "The result is not there",
    Conflict = 409 "The request conflicts with an earlier one",
    Canceled = 409 "The job was canceled",
    TooLarge = 413 "A size limit was passed",
    InvalidRequest = 422 "The request is not valid",
    InvalidFile = 422 "The file cannot be read",
    InvalidPedigree = 422 "The pedigree contradicts itself",
    InvalidData = 422 "The data do not fit the request",
    NotPositiveDefinite = 422 "A matrix is not positive definite",
    NotEnoughMemory = 422 "The job does not fit in memory",
    NotConverged = 422 "The iteration did not converge",
    CheckFailed = 422 "The result failed its own check",
    RateLimited = 429 "Too many requests",
    Internal = 500 "Internal error",
    DamagedFile = 500 "A stored file is damaged",
    StoreRefused = 500 "The file store refuses the request",
    WorkerLost = 500 "The job kept losing its worker",
    Unavailable = 503 "The database or file store cannot be reached",
    StorageFull = 507 "The disk is full",
}

/// What went wrong, and where.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Problem)]
pub struct Details {
    pub code: Code,
    pub status: u16,
    pub title: String,
    pub detail: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// Counted from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// A table's column name, or a position on the line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// The place in a JSON request, as `model.random[0].covariance`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub animals: Vec<String>,
    /// Where REML ran out of iterations: the estimates that it had reached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub last_result: Option<serde_json::Value>,
    /// Every fault, where there are several; the fields above describe the first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(no_recursion)]
    pub faults: Vec<Details>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem(Box<Details>);

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self(Box::new(Details {
            code,
            status: code.status(),
            title: code.title().into(),
            detail: detail.into(),
            file: None,
            line: None,
            column: None,
            value: None,
            path: None,
            animals: Vec::new(),
            last_result: None,
            faults: Vec::new(),
        }))
    }

    pub fn request(path: impl Into<String>, detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidRequest, detail).at(path)
    }

    pub fn file(detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidFile, detail)
    }

    pub fn data(detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidData, detail)
    }

    pub fn internal(cause: impl fmt::Display) -> Self {
        Self::new(Code::Internal, cause.to_string())
    }

    /// Passes when there is no fault; otherwise the one on the first line, carrying the whole list.
    pub fn all(mut faults: Vec<Problem>) -> Result<()> {
        faults.sort_by_key(|fault| fault.line);
        Self::first_of(faults.into_iter())
    }

    /// The same for faults that are in order, of which only those that are listed are made.
    pub fn first_of(faults: impl ExactSizeIterator<Item = Problem>) -> Result<()> {
        let count = faults.len();
        let listed: Vec<Problem> = faults.take(LISTED).collect();
        let Some(mut first) = listed.first().cloned() else {
            return Ok(());
        };
        if count > 1 {
            first.0.detail += &format!(" ({count} faults in all)");
            first.0.faults = listed.into_iter().map(|fault| *fault.0).collect();
        }
        Err(first)
    }

    /// Appends to the detail.
    pub fn adding(mut self, text: &str) -> Self {
        self.0.detail += text;
        self
    }

    pub fn with_last_result(mut self, result: serde_json::Value) -> Self {
        self.0.last_result = Some(result);
        self
    }

    pub fn at(mut self, path: impl Into<String>) -> Self {
        self.0.path = Some(path.into());
        self
    }

    /// Names the file, unless an inner reader already has.
    pub fn in_file(mut self, name: &str) -> Self {
        self.0.file.get_or_insert_with(|| name.into());
        self
    }

    pub fn on_line(mut self, line: impl Into<u64>) -> Self {
        self.0.line = Some(line.into());
        self
    }

    pub fn in_column(mut self, column: impl ToString) -> Self {
        self.0.column = Some(column.to_string());
        self
    }

    pub fn with_value(mut self, value: &str) -> Self {
        self.0.value = Some(excerpt(value));
        self
    }

    pub fn about<S: ToString>(mut self, animals: impl IntoIterator<Item = S>) -> Self {
        self.0.animals = animals
            .into_iter()
            .take(LISTED)
            .map(|animal| animal.to_string())
            .collect();
        self
    }
}

/// Users' text, cut to a length that a message can carry.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// The first few names, for a sentence.
pub fn some_of<S: AsRef<str>>(names: &[S]) -> String {
    let shown: Vec<String> = names
        .iter()
        .take(10)
        .map(|name| excerpt(name.as_ref()))
        .collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

impl std::ops::Deref for Problem {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl fmt::Display for Details {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let line = self.line.map(|line| format!("line {line}"));
        let column = self
            .column
            .as_ref()
            .map(|column| format!("column {column}"));
        let location: Vec<String> = [self.file.clone(), line, column, self.path.clone()]
            .into_iter()
            .flatten()
            .collect();

        if !location.is_empty() {
            write!(out, "{}: ", location.join(", "))?;
        }
        out.write_str(&self.detail)?;
        for fault in self.faults.iter().skip(1) {
            write!(out, "\n{fault}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for Problem {}

impl From<Details> for Problem {
    fn from(details: Details) -> Self {
        Self(Box::new(details))
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        match error.downcast::<Problem>() {
            Ok(problem) => problem,
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => Self::new(
                Code::StorageFull,
                format!("{error}; free some space and try again"),
            ),
            Err(error) => Self::internal(error),
        }
    }
}
