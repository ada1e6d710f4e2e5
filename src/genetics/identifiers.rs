//! What can be told from an identifier's text alone.

use std::borrow::Cow;

use crate::problem::{Problem, excerpt};

/// PostgreSQL cannot index much longer ones.
const LONGEST: usize = 1000;

/// The fault of an identifier that cannot be used: a spreadsheet has rounded it, or it is far too long.
pub fn damage(id: &str) -> Option<Problem> {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let rounded = id.split_once('+').is_some_and(|(lead, exponent)| {
        let mantissa = lead.strip_suffix(['E', 'e']).map(|mantissa| mantissa.replacen(['.', ','], "", 1));
        digits(exponent) && mantissa.is_some_and(|mantissa| digits(&mantissa))
    });
    let detail = if rounded {
        format!("the identifier {id} was rounded by a spreadsheet; export the file again with that column as text")
    } else if id.len() > LONGEST {
        format!("the identifier {} is longer than {LONGEST} bytes", excerpt(id))
    } else {
        return None;
    };
    Some(Problem::file(detail).with_value(id).about([excerpt(id)]))
}

pub fn is_negative_integer(id: &str) -> bool {
    id.starts_with('-') && id.parse::<i64>().is_ok()
}

/// Whether a spreadsheet would run this text. A number with a sign is not a formula.
pub fn looks_like_formula(text: &str) -> bool {
    let number = || text.parse::<f64>().is_ok_and(f64::is_finite);
    text.starts_with(['=', '@', '\t', '\r']) || text.starts_with(['+', '-']) && !number()
}

/// In upper case and without blanks.
pub fn folded(id: &str) -> Cow<'_, str> {
    match id.bytes().all(|byte| byte.is_ascii_graphic() && !byte.is_ascii_lowercase()) {
        true => id.into(),
        false => id.chars().filter(|letter| !letter.is_whitespace()).flat_map(char::to_uppercase).collect(),
    }
}
