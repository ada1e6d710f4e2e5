//! A RENUMF90 parameter file, split into its keywords and their values. `#` starts a comment.

use crate::formats::Source;
use crate::formats::lines::Lines;
use crate::problem::{Problem, Result, excerpt};

const KEYWORDS: [&str; 26] = [
    "COMBINE",
    "DATAFILE",
    "SKIP_HEADER",
    "TRAITS",
    "FIELDS_PASSED",
    "WEIGHT(S)",
    "RESIDUAL_VARIANCE",
    "EFFECT",
    "NESTED",
    "RANDOM",
    "OPTIONAL",
    "FILE",
    "FILE_POS",
    "SNP_FILE",
    "PLINK_FILE",
    "PED_DEPTH",
    "GEN_INT",
    "REC_SEX",
    "UPG_TYPE",
    "INBREEDING",
    "RANDOM_REGRESSION",
    "RR_POSITION",
    "(CO)VARIANCES",
    "(CO)VARIANCES_PE",
    "(CO)VARIANCES_MPE",
    "OPTION",
];

pub struct Entry {
    pub keyword: &'static str,
    /// The line of its first value, or of the keyword where it has none.
    pub line: u32,
    pub words: Vec<String>,
}

impl Entry {
    pub fn fault(&self, why: impl std::fmt::Display) -> Problem {
        Problem::file(format!("{}: {why}", self.keyword)).on_line(self.line).with_value(&self.words.join(" "))
    }

    pub fn word(&self, at: usize) -> Result<&str> {
        self.words.get(at).map(String::as_str).ok_or_else(|| self.fault("a value is missing"))
    }

    pub fn numbers<T: std::str::FromStr>(
        &self,
        range: impl std::slice::SliceIndex<[String], Output = [String]>,
    ) -> Result<Vec<T>> {
        // Fortran also writes exponents with a D.
        let number = |word: &String| {
            word.replace(['d', 'D'], "e")
                .parse()
                .map_err(|_| self.fault(format!("\"{}\" is not the number that belongs here", excerpt(word))))
        };
        self.words.get(range).ok_or_else(|| self.fault("values are missing"))?.iter().map(number).collect()
    }

    pub fn number<T: std::str::FromStr>(&self, at: usize) -> Result<T> {
        self.numbers(at..=at).map(|mut numbers| numbers.remove(0))
    }

    pub fn matrix(&self, size: usize) -> Result<Vec<Vec<f64>>> {
        let numbers: Vec<f64> = self.numbers(..)?;
        if numbers.len() != size * size || size == 0 || !numbers.iter().all(|number| number.is_finite()) {
            return Err(self.fault(format!("{size} × {size} numbers are needed, and there are {}", numbers.len())));
        }
        Ok(numbers.chunks(size).map(<[f64]>::to_vec).collect())
    }
}

pub fn is_parameter_file(source: &Source) -> bool {
    let starts = |head: Vec<u8>| {
        String::from_utf8_lossy(&head)
            .replace(['\0', '\u{feff}', '\u{fffd}'], "")
            .split(['\n', '\r'])
            .any(|line| line.split_whitespace().next() == Some("DATAFILE"))
    };
    source.head().is_ok_and(starts)
}

pub fn read(source: &Source) -> Result<Vec<Entry>> {
    let (mut lines, mut entries) = (Lines::open(source, None)?, Vec::<Entry>::new());
    while lines.next_filled()? {
        let text = lines.text().split('#').next().unwrap_or_default();
        let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty()).map(String::from).peekable();
        let Some(first) = words.peek() else { continue };
        if first == "NUMBER_OF_TRAITS" {
            return Err(lines.fault(
                "this is BLUPF90's own parameter file, for renumbered data; send the RENUMF90 file that made it",
            ));
        }
        match (KEYWORDS.into_iter().find(|keyword| keyword == first), entries.last_mut()) {
            (Some(keyword), _) => entries.push(Entry {
                keyword,
                line: lines.number,
                words: words.skip(1).filter(|_| keyword != "FIELDS_PASSED").collect(),
            }),
            (None, Some(entry)) if entry.keyword != "OPTION" && (entry.words.is_empty() || !is_like_keyword(first)) => {
                entry.line = if entry.words.is_empty() { lines.number } else { entry.line };
                entry.words.extend(words);
            }
            _ => {
                return Err(lines
                    .fault("this is not a RENUMF90 keyword that is known here, and it may change the result")
                    .with_value(first));
            }
        }
    }
    Ok(entries)
}

fn is_like_keyword(word: &str) -> bool {
    word.len() > 3 && word.bytes().all(|byte| byte.is_ascii_uppercase() || b"_()".contains(&byte))
}
