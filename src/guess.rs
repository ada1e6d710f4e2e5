//! What a reader had to settle about a file, and on what evidence. Each guess names the option that
//! overrules it.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::warning::{Finding, Warning};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Guess {
    pub file: String,
    /// The option for reading that sets it.
    pub option: String,
    pub value: String,
    /// True where that option was given, so that nothing was guessed.
    pub given: bool,
    pub evidence: String,
}

impl fmt::Display for Guess {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}={} ({})", self.option, self.value, self.evidence)
    }
}

/// All that a reader has to say about the files that it accepted.
#[derive(Clone, Default)]
pub struct Notes {
    pub guesses: Vec<Guess>,
    pub warnings: Vec<Warning>,
}

impl Notes {
    pub fn guessed(
        &mut self,
        file: &str,
        option: &str,
        value: impl ToString,
        evidence: impl Into<String>,
    ) {
        self.guesses.push(Guess {
            file: file.into(),
            option: option.into(),
            value: value.to_string(),
            given: false,
            evidence: evidence.into(),
        });
    }

    pub fn given(&mut self, file: &str, option: &str, value: impl ToString) {
        self.guesses.push(Guess {
            file: file.into(),
            option: option.into(),
            value: value.to_string(),
            given: true,
            evidence: "as given".into(),
        });
    }

    /// A value that came from its option where that was given, and else from the evidence.
    pub fn settled(
        &mut self,
        file: &str,
        option: &str,
        value: impl ToString,
        is_given: bool,
        evidence: &str,
    ) {
        if is_given {
            self.given(file, option, value);
        } else {
            self.guessed(file, option, value, evidence);
        }
    }

    /// Adds one warning for all the findings, unless there are none.
    pub fn list(&mut self, code: &str, what: &str, findings: impl IntoIterator<Item = Finding>) {
        self.warnings.extend(Warning::listing(code, what, findings));
    }

    pub fn append(&mut self, other: Self) {
        self.guesses.extend(other.guesses);
        self.warnings.extend(other.warnings);
    }
}
