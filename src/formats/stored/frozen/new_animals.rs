//! What a reliability job leaves for new animals: error variances among animals or among SNPs, and
//! their calibration.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::calls::{CallsV1, MarkersV1};
use crate::genetics::follow_ups::reliability::{
    Among, ComponentModel, Correction, DirectionModel, MarkerErrors, NewAnimalModel, SnpErrors,
};
use crate::numerics::byte_triangle::{ByteTriangle, Strip};
use crate::numerics::matrix::Matrix;
use crate::numerics::triangle::InverseFactor;

#[derive(Serialize, Deserialize)]
pub struct NewAnimalModelV1<'a> {
    among: AmongV1<'a>,
    mean: Cow<'a, [f64]>,
    pedigree: Cow<'a, [f32]>,
    correction: [f64; 7],
}

/// In this version each component was a direction of its own.
impl From<Vec<NewAnimalModelV1<'_>>> for NewAnimalModel {
    fn from(frozen: Vec<NewAnimalModelV1>) -> Self {
        let mut model = Self::default();
        let shares = Matrix::identity(frozen.len()).to_rows();
        for (
            NewAnimalModelV1 {
                among,
                mean,
                pedigree,
                correction,
            },
            shares,
        ) in frozen.into_iter().zip(shares)
        {
            model.directions.push(
                DirectionV1 {
                    among,
                    mean,
                    pedigree,
                }
                .into(),
            );
            model.components.push(ComponentModel {
                shares,
                correction: Correction(std::array::from_fn(|at| {
                    correction.get(at).copied().unwrap_or(0.0)
                })),
            });
        }

        model
    }
}

#[derive(Serialize, Deserialize)]
pub struct NewAnimalModelV2<'a> {
    directions: Vec<DirectionV1<'a>>,
    components: Vec<ComponentV1>,
    base_variance: Cow<'a, [f32]>,
}

#[derive(Serialize, Deserialize)]
struct DirectionV1<'a> {
    among: AmongV1<'a>,
    mean: Cow<'a, [f64]>,
    pedigree: Cow<'a, [f32]>,
}

#[derive(Serialize, Deserialize)]
struct ComponentV1 {
    shares: Vec<f64>,
    correction: [f64; 8],
}

impl From<DirectionV1<'_>> for DirectionModel {
    fn from(frozen: DirectionV1) -> Self {
        Self {
            errors: MarkerErrors {
                among: frozen.among.into(),
                mean: frozen.mean.into_owned(),
            },
            pedigree: frozen.pedigree.into_owned(),
        }
    }
}

impl<'a> From<&'a NewAnimalModel> for NewAnimalModelV2<'a> {
    fn from(model: &'a NewAnimalModel) -> Self {
        let direction = |direction: &'a DirectionModel| DirectionV1 {
            among: (&direction.errors.among).into(),
            mean: Cow::from(&direction.errors.mean),
            pedigree: Cow::from(&direction.pedigree),
        };
        let component = |component: &ComponentModel| ComponentV1 {
            shares: component.shares.clone(),
            correction: component.correction.0,
        };
        Self {
            directions: model.directions.iter().map(direction).collect(),
            components: model.components.iter().map(component).collect(),
            base_variance: Cow::from(&model.base_variance),
        }
    }
}

impl From<NewAnimalModelV2<'_>> for NewAnimalModel {
    fn from(frozen: NewAnimalModelV2) -> Self {
        let component = |frozen: ComponentV1| ComponentModel {
            shares: frozen.shares,
            correction: Correction(frozen.correction),
        };
        Self {
            directions: frozen
                .directions
                .into_iter()
                .map(DirectionModel::from)
                .collect(),
            components: frozen.components.into_iter().map(component).collect(),
            base_variance: frozen.base_variance.into_owned(),
        }
    }
}

#[derive(Serialize, Deserialize)]
enum AmongV1<'a> {
    /// `panels` are those of L⁻¹: each 256 rows, row by row, as far as the last of them reaches.
    Animals {
        reference: MarkersV1<'a, CallsV1>,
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
