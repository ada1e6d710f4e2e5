//! Requests in JSON, with the path of whatever is wrong in them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use serde::de::DeserializeOwned;

use super::lines::unmarked_utf16;
use crate::problem::{Code, Problem, Result};

/// PostgreSQL cannot store it.
pub fn no_zero() -> Problem {
    Problem::new(
        Code::MalformedRequest,
        "text cannot hold the character U+0000",
    )
}

/// Without a byte-order mark. PowerShell and Notepad write UTF-16, which is converted.
pub fn as_utf8(bytes: &[u8]) -> Result<Cow<'_, [u8]>> {
    let unmarked = || {
        (
            unmarked_utf16(&bytes[..bytes.len().min(4096)]).unwrap_or(UTF_8),
            0,
        )
    };
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or_else(unmarked);
    let text = &bytes[mark_length..];
    if encoding == UTF_8 {
        return Ok(text.into());
    }

    let decoded = encoding.decode_without_bom_handling_and_without_replacement(text);
    let decoded = decoded.ok_or_else(|| {
        Problem::new(
            Code::MalformedRequest,
            "this is not JSON: its UTF-16 is broken",
        )
    })?;
    Ok(decoded.into_owned().into_bytes().into())
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let bytes = &*as_utf8(bytes)?;
    let is_escape = |at: usize| {
        bytes[..at]
            .iter()
            .rev()
            .take_while(|&&byte| byte == b'\\')
            .count()
            % 2
            == 0
    };
    if memchr::memmem::find_iter(bytes, b"\\u0000").any(is_escape) {
        return Err(no_zero());
    }

    let malformed = |error: &serde_json::Error| {
        Problem::new(Code::MalformedRequest, format!("this is not JSON: {error}"))
            .on_line(error.line() as u64)
            .in_column(error.column())
    };
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        if !error.inner().is_data() {
            return malformed(error.inner());
        }
        let text = error.inner().to_string();
        let path = error.path().to_string();
        let detail = text
            .rsplit_once(" at line ")
            .map_or(&*text, |(detail, _)| detail);
        let absent = detail
            .strip_prefix("missing field `")
            .map(|name| name.trim_end_matches('`'));
        let location = [Some(path.as_str()).filter(|path| *path != "."), absent]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(".");

        Problem::request(
            if location.is_empty() {
                "$".into()
            } else {
                location
            },
            detail.chars().take(500).collect::<String>(),
        )
    })?;

    reader
        .end()
        .map(|()| value)
        .map_err(|error| malformed(&error))
}
