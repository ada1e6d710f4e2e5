//! The kinds of stored file, each with a format version of its own.
//!
//! To change a kind, add its next frozen type beside the last, raise its `VERSION`, write the new
//! type in `frozen`, and let `from_body` choose by `body.version`. The other kinds, and their
//! files, stay as they are.

use serde::Serialize;

use super::checkpoint::Checkpoint;
use super::export_file::SavedExport;
use super::frame::{Body, Stored};
use super::frozen::calls::{CallsV1, CallsV2};
use super::frozen::datasets::{
    GenotypeUpdateV1, GenotypesV1, GenotypesV2, HerdbookV1, HerdbookV2, TableV1,
};
use super::frozen::haplotypes::ReferenceV1;
use super::frozen::new_animals::{NewAnimalModelV1, NewAnimalModelV2};
use super::frozen::relationships::{RelationshipsV1, RelationshipsV2};
use super::frozen::solutions::{CheckpointV1, FitV1, FitV2, StartV1};
use crate::genetics::follow_ups::reliability::NewAnimalModel;
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::imputation::Reference;
use crate::genetics::inputs::pedigree::Herdbook;
use crate::genetics::inputs::updates::GenotypeUpdate;
use crate::genetics::model::relationship::Relationships;
use crate::genetics::solving::{Fit, Start};
use crate::numerics::packed::Packed;
use crate::problem::Result;

impl Stored for Table {
    const KIND: &'static [u8; 4] = b"TABL";
    const VERSION: u32 = 1;

    fn frozen(&self) -> impl Serialize {
        TableV1::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        body.decode::<TableV1>().map(Self::from)
    }
}

impl Stored for Herdbook {
    const KIND: &'static [u8; 4] = b"PEDI";
    const VERSION: u32 = 2;

    fn frozen(&self) -> impl Serialize {
        HerdbookV2::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        match body.version {
            1 => body.decode::<HerdbookV1>().map(Self::from),
            _ => body.decode::<HerdbookV2>().map(Self::from),
        }
    }
}

impl Stored for Genotypes {
    const KIND: &'static [u8; 4] = b"GENO";
    const VERSION: u32 = 3;

    fn frozen(&self) -> impl Serialize {
        GenotypesV2::<CallsV2>::from(self)
    }

    fn sharded_calls(&self) -> Option<&Packed> {
        Some(&self.calls)
    }

    fn from_body(body: Body) -> Result<Self> {
        match body.version {
            1 => body.decode::<GenotypesV1<CallsV1>>().map(Self::from),
            2 => body.decode::<GenotypesV2<CallsV1>>().map(Self::from),
            _ => body.decode::<GenotypesV2<CallsV2>>().map(Self::from),
        }
    }
}

impl Stored for GenotypeUpdate {
    const KIND: &'static [u8; 4] = b"GUPD";
    const VERSION: u32 = 2;

    fn frozen(&self) -> impl Serialize {
        GenotypeUpdateV1::<CallsV2>::from(self)
    }

    fn sharded_calls(&self) -> Option<&Packed> {
        Some(&self.batch.as_ref()?.calls)
    }

    fn from_body(body: Body) -> Result<Self> {
        match body.version {
            1 => body.decode::<GenotypeUpdateV1<CallsV1>>().map(Self::from),
            _ => body.decode::<GenotypeUpdateV1<CallsV2>>().map(Self::from),
        }
    }
}

/// A list of pieces of bytes, as no single one may be long.
impl Stored for SavedExport {
    const KIND: &'static [u8; 4] = b"XPRT";
    const VERSION: u32 = 1;

    fn frozen(&self) -> impl Serialize {
        Vec::from_iter(self.bytes.chunks(1 << 16).map(serde_bytes::Bytes::new))
    }

    fn from_body(body: Body) -> Result<Self> {
        let pieces = body.decode::<Vec<serde_bytes::ByteBuf>>()?;
        let bytes = pieces.into_iter().flat_map(|piece| piece.into_vec());
        Ok(Self {
            bytes: bytes.collect(),
        })
    }
}

impl Stored for Reference {
    const KIND: &'static [u8; 4] = b"HAPL";
    const VERSION: u32 = 1;

    fn frozen(&self) -> impl Serialize {
        ReferenceV1::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        body.decode::<ReferenceV1>().map(Self::from)
    }
}

impl Stored for Relationships {
    const KIND: &'static [u8; 4] = b"RELA";
    const VERSION: u32 = 3;

    fn frozen(&self) -> impl Serialize {
        RelationshipsV2::<CallsV2>::from(self)
    }

    fn sharded_calls(&self) -> Option<&Packed> {
        Some(&self.genomic.as_ref()?.markers.calls)
    }

    fn from_body(body: Body) -> Result<Self> {
        match body.version {
            1 => body.decode::<RelationshipsV1<CallsV1>>().map(Self::from),
            2 => body.decode::<RelationshipsV2<CallsV1>>().map(Self::from),
            _ => body.decode::<RelationshipsV2<CallsV2>>().map(Self::from),
        }
    }
}

impl Stored for Fit {
    const KIND: &'static [u8; 4] = b"EVAL";
    const VERSION: u32 = 2;

    fn frozen(&self) -> impl Serialize {
        FitV2::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        match body.version {
            1 => body.decode::<FitV1>().map(Self::from),
            _ => body.decode::<FitV2>().map(Self::from),
        }
    }
}

impl Stored for NewAnimalModel {
    const KIND: &'static [u8; 4] = b"PEVM";
    const VERSION: u32 = 2;

    fn frozen(&self) -> impl Serialize {
        NewAnimalModelV2::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        match body.version {
            1 => body.decode::<Vec<NewAnimalModelV1>>().map(Self::from),
            _ => body.decode::<NewAnimalModelV2>().map(Self::from),
        }
    }
}

impl Stored for Start {
    const KIND: &'static [u8; 4] = b"STRT";
    const VERSION: u32 = 1;

    fn frozen(&self) -> impl Serialize {
        StartV1::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        body.decode::<StartV1>().map(Self::from)
    }
}

impl Stored for Checkpoint {
    const KIND: &'static [u8; 4] = b"ITER";
    const VERSION: u32 = 1;

    fn frozen(&self) -> impl Serialize {
        CheckpointV1::from(self)
    }

    fn from_body(body: Body) -> Result<Self> {
        body.decode::<CheckpointV1>().map(Self::from)
    }
}
