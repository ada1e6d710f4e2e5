//! A RENUMF90 parameter file, split into its keywords and their values. `#` starts a comment.

use crate::formats::lines::Lines;
use crate::formats::{ReadOptions, Source};
use crate::problem::{Problem, Result, excerpt};

const KEYWORDS: [&str; 27] = [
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
    "FIXED_REGRESSION",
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
        Problem::file(format!("{}: {why}", self.keyword))
            .on_line(self.line)
            .with_value(&self.words.join(" "))
    }

    pub fn word(&self, at: usize) -> Result<&str> {
        self.words
            .get(at)
            .map(String::as_str)
            .ok_or_else(|| self.fault("a value is missing"))
    }

    /// A word that picks one of several cases, in lower case.
    pub fn choice(&self, at: usize) -> Result<String> {
        self.word(at).map(str::to_lowercase)
    }

    /// Whether the next line must be its value, even if that reads like a keyword in small letters.
    fn awaits_value(&self) -> bool {
        self.words.is_empty()
            && !matches!(
                self.keyword,
                "FIELDS_PASSED" | "WEIGHT(S)" | "OPTIONAL" | "REC_SEX" | "OPTION"
            )
    }

    pub fn numbers<T: std::str::FromStr>(
        &self,
        range: impl std::slice::SliceIndex<[String], Output = [String]>,
    ) -> Result<Vec<T>> {
        // Fortran also writes exponents with a D.
        let number = |word: &String| {
            word.replace(['d', 'D'], "e").parse().map_err(|_| {
                self.fault(format!(
                    "\"{}\" is not the number that belongs here",
                    excerpt(word)
                ))
            })
        };
        self.words
            .get(range)
            .ok_or_else(|| self.fault("values are missing"))?
            .iter()
            .map(number)
            .collect()
    }

    pub fn number<T: std::str::FromStr>(&self, at: usize) -> Result<T> {
        self.numbers(at..=at).map(|mut numbers| numbers.remove(0))
    }

    pub fn matrix(&self, size: usize) -> Result<Vec<Vec<f64>>> {
        let numbers: Vec<f64> = self.numbers(..)?;
        if numbers.len() != size * size
            || size == 0
            || !numbers.iter().all(|number| number.is_finite())
        {
            let detail = format!(
                "{size} × {size} numbers are needed, and there are {}",
                numbers.len()
            );
            return Err(self.fault(detail));
        }
        Ok(numbers.chunks(size).map(<[f64]>::to_vec).collect())
    }
}

pub fn is_parameter_file(source: &Source) -> bool {
    let starts = |head: Vec<u8>| {
        String::from_utf8_lossy(&head)
            .replace(['\0', '\u{feff}', '\u{fffd}'], "")
            .split(['\n', '\r'])
            .any(|line| {
                line.split_whitespace()
                    .next()
                    .is_some_and(|word| word.eq_ignore_ascii_case("DATAFILE"))
            })
    };
    source.head().is_ok_and(starts)
}

fn keyword(word: &str) -> Option<&'static str> {
    let word = word.to_uppercase();
    let word = if matches!(&*word, "WEIGHT" | "WEIGHTS") {
        "WEIGHT(S)"
    } else {
        &word
    };
    KEYWORDS.into_iter().find(|keyword| *keyword == word)
}

pub fn read(source: &Source) -> Result<Vec<Entry>> {
    let mut lines = Lines::open(source, &ReadOptions::default())?;
    let mut entries = Vec::<Entry>::new();
    while lines.next_filled()? {
        let text = lines.text().split('#').next().unwrap_or_default();
        let words = Vec::from_iter(
            text.split([' ', '\t', ','])
                .filter(|word| !word.is_empty())
                .map(String::from),
        );
        let Some(first) = words.first() else { continue };
        if first.eq_ignore_ascii_case("NUMBER_OF_TRAITS") {
            let detail = "this is BLUPF90's own parameter file, for renumbered data; send the \
                RENUMF90 file that made it";
            return Err(lines.fault(detail));
        }

        let is_value =
            entries.last().is_some_and(Entry::awaits_value) && !KEYWORDS.contains(&first.as_str());
        match (keyword(first).filter(|_| !is_value), entries.last_mut()) {
            // Its line goes on "TO OUTPUT".
            (Some(keyword @ "FIELDS_PASSED"), _) => entries.push(Entry {
                keyword,
                line: lines.number,
                words: Vec::new(),
            }),
            (Some(keyword), _) => entries.push(Entry {
                keyword,
                line: lines.number,
                words: words[1..].to_vec(),
            }),
            (None, Some(entry)) if entry.keyword != "OPTION" && entry.words.is_empty() => {
                entry.line = lines.number;
                entry.words = words;
            }
            (None, Some(entry)) if entry.keyword != "OPTION" && !is_like_keyword(first) => {
                entry.words.extend(words)
            }
            _ => {
                let detail = "this is not a RENUMF90 keyword that is known here, and it may \
                    change the result";
                return Err(lines.fault(detail).with_value(first));
            }
        }
    }

    Ok(entries)
}

fn is_like_keyword(word: &str) -> bool {
    word.len() > 3
        && word
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || b"_()".contains(&byte))
}
