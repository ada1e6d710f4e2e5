//! What a reliability job leaves for new animals: error variances among animals or among SNPs, and
//! their calibration.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::calls::MarkersV1;
use crate::genetics::follow_ups::reliability::{
    Among, Correction, MarkerErrors, NewAnimalModel, SnpErrors,
};
use crate::numerics::byte_triangle::{ByteTriangle, Strip};
use crate::numerics::triangle::InverseFactor;

#[derive(Serialize, Deserialize)]
pub struct NewAnimalModelV1<'a> {
    among: AmongV1<'a>,
    mean: Cow<'a, [f64]>,
    pedigree: Cow<'a, [f32]>,
    correction: [f64; 7],
}

impl<'a> From<&'a NewAnimalModel> for NewAnimalModelV1<'a> {
    fn from(model: &'a NewAnimalModel) -> Self {
        Self {
            among: (&model.errors.among).into(),
            mean: Cow::from(&model.errors.mean),
            pedigree: Cow::from(&model.pedigree),
            correction: model.correction.0,
        }
    }
}

impl From<NewAnimalModelV1<'_>> for NewAnimalModel {
    fn from(frozen: NewAnimalModelV1) -> Self {
        Self {
            errors: MarkerErrors {
                among: frozen.among.into(),
                mean: frozen.mean.into_owned(),
            },
            pedigree: frozen.pedigree.into_owned(),
            correction: Correction(frozen.correction),
            base_variance: Vec::new(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct NewAnimalModelV2<'a> {
    first: NewAnimalModelV1<'a>,
    base_variance: Cow<'a, [f32]>,
}

impl<'a> From<&'a NewAnimalModel> for NewAnimalModelV2<'a> {
    fn from(model: &'a NewAnimalModel) -> Self {
        Self {
            first: model.into(),
            base_variance: Cow::from(&model.base_variance),
        }
    }
}

impl From<NewAnimalModelV2<'_>> for NewAnimalModel {
    fn from(frozen: NewAnimalModelV2) -> Self {
        Self {
            base_variance: frozen.base_variance.into_owned(),
            ..frozen.first.into()
        }
    }
}

#[derive(Serialize, Deserialize)]
enum AmongV1<'a> {
    /// `panels` are those of L⁻¹: each 256 rows, row by row, as far as the last of them reaches.
    Animals {
        reference: MarkersV1<'a>,
        size: usize,
        panels: Cow<'a, [Vec<f32>]>,
    },
    Snps {
        step: f64,
        strips: Vec<StripV1<'a>>,
        unit: f64,
        origin: Cow<'a, [f64]>,
        constant: Cow<'a, [f64]>,
    },
}

impl<'a> From<&'a Among> for AmongV1<'a> {
    fn from(among: &'a Among) -> Self {
        match among {
            Among::Animals(reference, factor) => Self::Animals {
                reference: reference.into(),
                size: factor.size,
                panels: Cow::from(&factor.panels),
            },
            Among::Snps(errors) => Self::Snps {
                step: errors.triangle.step,
                strips: errors.triangle.strips.iter().map(StripV1::from).collect(),
                unit: errors.unit,
                origin: Cow::from(&errors.origin),
                constant: Cow::from(&errors.constant),
            },
        }
    }
}

impl From<AmongV1<'_>> for Among {
    fn from(frozen: AmongV1) -> Self {
        match frozen {
            AmongV1::Animals {
                reference,
                size,
                panels,
            } => Self::Animals(
                reference.into(),
                InverseFactor {
                    size,
                    panels: panels.into_owned(),
                },
            ),
            AmongV1::Snps {
                step,
                strips,
                unit,
                origin,
                constant,
            } => Self::Snps(SnpErrors {
                triangle: ByteTriangle {
                    step,
                    strips: strips.into_iter().map(Strip::from).collect(),
                },
                unit,
                origin: origin.into_owned(),
                constant: constant.into_owned(),
            }),
        }
    }
}

/// Rows of L⁻¹ in signed bytes: for every four columns, those four of each row.
#[derive(Serialize, Deserialize)]
struct StripV1<'a> {
    #[serde(
        serialize_with = "serde_bytes::serialize",
        deserialize_with = "owned_bytes"
    )]
    bytes: Cow<'a, [u8]>,
    /// Row, column and value of the entries that no byte holds.
    large: Cow<'a, [(u8, u32, f32)]>,
    offsets: Cow<'a, [f32]>,
}

fn owned_bytes<'de, 'a, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Cow<'a, [u8]>, D::Error> {
    let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
    Ok(Cow::Owned(bytes.into_vec()))
}

impl<'a> From<&'a Strip> for StripV1<'a> {
    fn from(strip: &'a Strip) -> Self {
        Self {
            bytes: Cow::from(&strip.bytes),
            large: Cow::from(&strip.large),
            offsets: Cow::from(&strip.offsets),
        }
    }
}

impl From<StripV1<'_>> for Strip {
    fn from(frozen: StripV1) -> Self {
        Self {
            bytes: frozen.bytes.into_owned(),
            large: frozen.large.into_owned(),
            offsets: frozen.offsets.into_owned(),
        }
    }
}
