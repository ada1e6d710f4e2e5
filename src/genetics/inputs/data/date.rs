//! Birth dates, in the spellings that herd books use.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Which comes first where a date ends in its year.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

/// The month and the day are 0 where they are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date {
    pub year: i16,
    pub month: u8,
    pub day: u8,
}

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];

impl Date {
    pub fn parse(text: &str, order: DateOrder) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        // A time of day may follow.
        let text = text
            .split_once(':')
            .and_then(|(head, _)| head.rsplit_once([' ', 't']))
            .map_or(&*text, |cut| cut.0);
        let parts: Vec<&str> = text
            .split(['-', '/', '.', ' ', ','])
            .filter(|part| !part.is_empty())
            .collect();

        let named = |part: &str| {
            MONTHS
                .iter()
                .position(|month| part.starts_with(month))
                .map(|at| at as u8 + 1)
        };
        let (year, month, day) = match parts[..] {
            [year] if year.len() <= 4 => (year, "0", "0"),
            [all] if all.len() == 8 && all.is_ascii() => (&all[..4], &all[4..6], &all[6..]),
            [year, month] if year.len() == 4 => (year, month, "0"),
            [year, month, day] if year.len() == 4 && named(year).is_none() => (year, month, day),
            [_, _, year] if year.len() != 4 => return None,
            [month, day, year] if named(month).is_some() => (year, month, day),
            [day, month, year] if named(month).is_some() || order == DateOrder::Dmy => {
                (year, month, day)
            }
            [month, day, year] => (year, month, day),
            _ => return None,
        };

        let month = named(month).or_else(|| month.parse().ok())?;
        let date = Self {
            year: year.parse().ok()?,
            month,
            day: day.parse().ok()?,
        };
        let real = chrono::NaiveDate::from_ymd_opt(
            date.year.into(),
            month.max(1).into(),
            date.day.max(1).into(),
        );
        real.filter(|_| date.year <= 2200).map(|_| date)
    }

    /// Whether what is known of the two dates rules out that this one is the earlier.
    pub fn is_surely_not_before(self, other: Self) -> bool {
        match (self.month.min(other.month), self.day.min(other.day)) {
            (0, _) => self.year > other.year,
            (_, 0) => (self.year, self.month) > (other.year, other.month),
            _ => self >= other,
        }
    }
}

impl std::fmt::Display for Date {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}", self.year)?;
        for part in [self.month, self.day].iter().take_while(|&&part| part > 0) {
            write!(out, "-{part:02}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_give_one_date() {
        let spellings = [
            "2020-04-03",
            "20200403",
            "2020/4/3",
            "3.4.2020",
            "03/04/2020",
            "3-Apr-2020",
            "April 3, 2020",
            "2020-04-03T00:00:00",
        ];

        for text in spellings {
            assert_eq!(
                Date::parse(text, DateOrder::Dmy).unwrap().to_string(),
                "2020-04-03",
                "{text}"
            );
        }

        assert_eq!(
            Date::parse("03/04/2020", DateOrder::Mdy)
                .unwrap()
                .to_string(),
            "2020-03-04"
        );
        assert_eq!(
            Date::parse("2020", DateOrder::Mdy).unwrap().to_string(),
            "2020"
        );

        for text in ["31/02/2020", "03/04/20", "soon", "43924", "éééé"] {
            assert_eq!(Date::parse(text, DateOrder::Dmy), None, "{text}");
        }
    }
}
