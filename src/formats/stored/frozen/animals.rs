//! Sexes and birth dates, which pedigrees and relationships both have.

use serde::{Deserialize, Serialize};

use crate::genetics::inputs::data::Date;
use crate::genetics::inputs::pedigree::Sex;

#[derive(Serialize, Deserialize)]
enum SexV1 {
    Male,
    Female,
}

#[derive(Serialize, Deserialize)]
pub struct SexesV1(Vec<Option<SexV1>>);

impl From<&Vec<Option<Sex>>> for SexesV1 {
    fn from(sexes: &Vec<Option<Sex>>) -> Self {
        let freeze = |sex: Sex| match sex {
            Sex::Male => SexV1::Male,
            Sex::Female => SexV1::Female,
        };
        Self(sexes.iter().map(|sex| sex.map(freeze)).collect())
    }
}

impl From<SexesV1> for Vec<Option<Sex>> {
    fn from(frozen: SexesV1) -> Self {
        let thaw = |sex: SexV1| match sex {
            SexV1::Male => Sex::Male,
            SexV1::Female => Sex::Female,
        };
        frozen.0.into_iter().map(|sex| sex.map(thaw)).collect()
    }
}

/// The month and the day are 0 where they are not known.
#[derive(Serialize, Deserialize)]
struct DateV1 {
    year: i16,
    month: u8,
    day: u8,
}

#[derive(Serialize, Deserialize)]
pub struct DatesV1(Vec<Option<DateV1>>);

impl From<&Vec<Option<Date>>> for DatesV1 {
    fn from(dates: &Vec<Option<Date>>) -> Self {
        let freeze = |Date { year, month, day }| DateV1 { year, month, day };
        Self(dates.iter().map(|date| date.map(freeze)).collect())
    }
}

impl From<DatesV1> for Vec<Option<Date>> {
    fn from(frozen: DatesV1) -> Self {
        let thaw = |DateV1 { year, month, day }| Date { year, month, day };
        frozen.0.into_iter().map(|date| date.map(thaw)).collect()
    }
}
