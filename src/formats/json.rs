//! Requests in JSON, with the path of whatever is wrong in them.

use serde::de::DeserializeOwned;

use crate::problem::{Code, Problem, Result};

/// PostgreSQL cannot store it.
pub fn no_zero() -> Problem {
    Problem::new(Code::MalformedRequest, "text cannot hold the character U+0000")
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let is_escape = |at: usize| bytes[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 0;
    if memchr::memmem::find_iter(bytes, b"\\u0000").any(is_escape) {
        return Err(no_zero());
    }

    let malformed = |error: &serde_json::Error| {
        Problem::new(Code::MalformedRequest, format!("this is not JSON: {error}"))
            .on_line(error.line() as u64)
            .in_column(error.column())
    };
    let mut reader = serde_json::Deserializer::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes));
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        if !error.inner().is_data() {
            return malformed(error.inner());
        }
        let (text, path) = (error.inner().to_string(), error.path().to_string());
        let detail = text.rsplit_once(" at line ").map_or(&*text, |(detail, _)| detail);
        let absent = detail.strip_prefix("missing field `").map(|name| name.trim_end_matches('`'));
        let place = [Some(path.as_str()).filter(|path| *path != "."), absent]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(".");
        Problem::request(
            if place.is_empty() { "$".into() } else { place },
            detail.chars().take(500).collect::<String>(),
        )
    })?;
    reader.end().map(|()| value).map_err(|error| malformed(&error))
}
