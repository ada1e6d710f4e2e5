//! What can be told from an identifier's text alone.

use std::borrow::Cow;

use super::data::{Names, is_unknown};
use crate::problem::{Problem, excerpt};

/// PostgreSQL cannot index much longer ones.
const LONGEST: usize = 1000;

/// The fault of an identifier that cannot be used: a spreadsheet has rounded it, or it is far too
/// long.
pub fn damage(id: &str) -> Option<Problem> {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let rounded = id.split_once('+').is_some_and(|(lead, exponent)| {
        let mantissa = lead
            .strip_suffix(['E', 'e'])
            .map(|mantissa| mantissa.replacen(['.', ','], "", 1));
        digits(exponent) && mantissa.is_some_and(|mantissa| digits(&mantissa))
    });

    let detail = if rounded {
        format!(
            "the identifier {id} was rounded by a spreadsheet; export the file again with that \
             column as text"
        )
    } else if id.len() > LONGEST {
        format!(
            "the identifier {} is longer than {LONGEST} bytes",
            excerpt(id)
        )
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
    if id
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && !byte.is_ascii_lowercase())
    {
        id.into()
    } else {
        id.chars()
            .filter(|letter| !letter.is_whitespace())
            .flat_map(char::to_uppercase)
            .collect()
    }
}

/// 101 for 101.0 or 101,0, which is what pandas and R make of a column of numbers with gaps.
pub fn whole_number(text: &str) -> Option<&str> {
    if !text.ends_with('0') {
        return None;
    }
    let whole = text.trim_end_matches('0').strip_suffix(['.', ','])?;
    let digits = whole.strip_prefix('-').unwrap_or(whole);
    // In 1,000 and 1.000 the mark may part the thousands.
    let may_be_grouped = digits.len() <= 3 && text.len() - whole.len() == 4;
    (!digits.is_empty() && !may_be_grouped && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then_some(whole)
}

/// The identifier as it is written or, failing that, as 101 for 101.0 and the reverse.
pub fn find_respelt(names: &Names, id: &str) -> Option<u32> {
    names.find(id).or_else(|| match whole_number(id) {
        Some(whole) => names.find(whole),
        None if id.parse::<i64>().is_ok() => names.find(&format!("{id}.0")),
        None => None,
    })
}

/// In lower case, and without blanks and punctuation.
const WORDS_FOR_UNKNOWN: &str = "\
    unknown unk unkn ukn unkown uknown unknow nk notknown none no nil nill null missing miss \
    blank empty na nan nd nr ns notavailable notapplicable notrecorded unrecorded unregistered \
    notregistered undefined unidentified unspecified noid nodata norecord nosire nodam noparent \
    tbd tba founder base unknownsire unknowndam unknownparent sireunknown damunknown unksire \
    unkdam unbekannt unbek keine inconnu inconnue inc aucun desconocido desconocida desconhecido \
    desconhecida sconosciuto sconosciuta ignoto onbekend onb ukendt ukjent okänd okand \
    tuntematon nieznany nieznana neznámý ismeretlen nn";

/// Whether herd books write this for an unknown parent. It counts as one only where no animal has
/// that identifier.
pub fn is_word_for_unknown(text: &str) -> bool {
    if is_unknown(whole_number(text).unwrap_or(text)) {
        return true;
    }
    if text.bytes().any(|byte| byte.is_ascii_digit()) {
        // An international identifier whose number is all zeros.
        return text.len() == 19 && text.ends_with("000000000000");
    }

    let letters: String = text
        .to_lowercase()
        .chars()
        .filter(|letter| letter.is_alphabetic())
        .collect();
    // Interbull's is 19 times U. Mere punctuation passes here too.
    let is_filler = ['u', 'x']
        .iter()
        .any(|filler| letters.chars().all(|letter| letter == *filler));
    (is_filler && !text.eq_ignore_ascii_case("x"))
        || WORDS_FOR_UNKNOWN.split(' ').any(|word| word == letters)
}
