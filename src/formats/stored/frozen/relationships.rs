//! Prepared relationships, in each method's form.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::animals::{DatesV1, SexesV1};
use super::calls::{CallsV1, ChipV1, MarkersV1};
use super::matrices::{MatrixV1, SparseFactorV1};
use super::reports::{GenomicReportV1, WarningV1};
use super::texts::TextsV1;
use crate::genetics::inputs::data::Names;
use crate::genetics::inputs::pedigree::{Population, StandsFor};
use crate::genetics::inputs::request::GroupModel;
use crate::genetics::model::relationship::{Additive, Apy, Form, Genomic, Relationships, Subset};
use crate::numerics::packed::Packed;

#[derive(Serialize, Deserialize)]
pub struct RelationshipsV1<'a, Calls> {
    population: PopulationV1<'a>,
    inbreeding: Cow<'a, [f64]>,
    additive: AdditiveV1<'a>,
    group_model: Option<GroupModelV1>,
    genomic: Option<GenomicV1<'a, Calls>>,
    warnings: Vec<WarningV1>,
}

#[derive(Serialize, Deserialize)]
enum GroupModelV1 {
    Fixed,
    Random,
    Encapsulated,
    Metafounders,
}

impl<'a, Calls: From<&'a Packed>> From<&'a Relationships> for RelationshipsV1<'a, Calls> {
    fn from(relationships: &'a Relationships) -> Self {
        Self {
            population: (&relationships.population).into(),
            inbreeding: Cow::from(&relationships.inbreeding),
            additive: (&relationships.additive).into(),
            group_model: relationships.group_model.map(|model| match model {
                GroupModel::Fixed => GroupModelV1::Fixed,
                GroupModel::Random => GroupModelV1::Random,
                GroupModel::Encapsulated => GroupModelV1::Encapsulated,
                GroupModel::Metafounders => GroupModelV1::Metafounders,
            }),
            genomic: relationships.genomic.as_deref().map(GenomicV1::from),
            warnings: relationships.warnings.iter().map(WarningV1::from).collect(),
        }
    }
}

impl<Calls: Into<Packed>> From<RelationshipsV1<'_, Calls>> for Relationships {
    fn from(frozen: RelationshipsV1<Calls>) -> Self {
        Self {
            population: frozen.population.into(),
            inbreeding: frozen.inbreeding.into_owned(),
            heterosis: Vec::new(),
            additive: frozen.additive.into(),
            group_model: frozen.group_model.map(|model| match model {
                GroupModelV1::Fixed => GroupModel::Fixed,
                GroupModelV1::Random => GroupModel::Random,
                GroupModelV1::Encapsulated => GroupModel::Encapsulated,
                GroupModelV1::Metafounders => GroupModel::Metafounders,
            }),
            genomic: frozen.genomic.map(|genomic| Arc::new(genomic.into())),
            warnings: frozen.warnings.into_iter().map(Into::into).collect(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct RelationshipsV2<'a, Calls> {
    first: RelationshipsV1<'a, Calls>,
    unknown_codes: Vec<String>,
    sex_chromosomes: Vec<String>,
    /// For each group that a rule made: 0 for sires, 1 for dams, and none for both.
    group_roles: Vec<Option<u8>>,
    heterosis: Cow<'a, [f64]>,
}

impl<'a, Calls: From<&'a Packed>> From<&'a Relationships> for RelationshipsV2<'a, Calls> {
    fn from(relationships: &'a Relationships) -> Self {
        let chip = relationships.genomic.as_ref().map(|genomic| &genomic.chip);
        let role = |group: &StandsFor| match *group {
            StandsFor::BothParents => None,
            StandsFor::Role(role) => Some(role as u8),
        };
        Self {
            first: relationships.into(),
            heterosis: Cow::from(&relationships.heterosis),
            unknown_codes: relationships.population.unknown_codes.clone(),
            sex_chromosomes: chip
                .map(|chip| chip.sex_chromosomes.clone())
                .unwrap_or_default(),
            group_roles: relationships
                .population
                .rule_groups
                .iter()
                .map(role)
                .collect(),
        }
    }
}

impl<Calls: Into<Packed>> From<RelationshipsV2<'_, Calls>> for Relationships {
    fn from(frozen: RelationshipsV2<Calls>) -> Self {
        let mut relationships = Self::from(frozen.first);
        relationships.population.unknown_codes = frozen.unknown_codes;
        relationships.heterosis = frozen.heterosis.into_owned();
        let stands_for = |role: Option<u8>| {
            role.map_or(StandsFor::BothParents, |role| StandsFor::Role(role.into()))
        };
        relationships.population.rule_groups =
            frozen.group_roles.into_iter().map(stands_for).collect();
        if let Some(genomic) = relationships.genomic.as_mut().and_then(Arc::get_mut) {
            genomic.chip.sex_chromosomes = frozen.sex_chromosomes;
        }
        relationships
    }
}

#[derive(Serialize, Deserialize)]
struct PopulationV1<'a> {
    /// Groups, then animals.
    ids: TextsV1<'a>,
    groups: usize,
    parents: Cow<'a, [[u32; 2]]>,
    sex: SexesV1,
    born: DatesV1,
    source: Cow<'a, [u32]>,
}

impl<'a> From<&'a Population> for PopulationV1<'a> {
    fn from(population: &'a Population) -> Self {
        Self {
            ids: (&population.ids).into(),
            groups: population.groups,
            parents: Cow::from(&population.parents),
            sex: (&population.sex).into(),
            born: (&population.born).into(),
            source: Cow::from(&population.source),
        }
    }
}

impl From<PopulationV1<'_>> for Population {
    fn from(frozen: PopulationV1) -> Self {
        // This version kept whom a rule's group stands for only in the name that it gave the group.
        let ids: Names = frozen.ids.into();
        let stands_for = |group: usize| {
            let role = ["sire", "dam"]
                .iter()
                .position(|role| ids.get(group).contains(role));
            role.map_or(StandsFor::BothParents, StandsFor::Role)
        };

        let by_rule = (0..frozen.groups).filter(|&group| frozen.source[group] == u32::MAX);
        Self {
            rule_groups: by_rule.map(stands_for).collect(),
            ids,
            groups: frozen.groups,
            parents: frozen.parents.into_owned(),
            sex: frozen.sex.into(),
            born: frozen.born.into(),
            source: frozen.source.into_owned(),
            unknown_codes: Vec::new(),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct AdditiveV1<'a> {
    parents: Cow<'a, [[u32; 2]]>,
    sampling: Cow<'a, [f64]>,
    variance: Cow<'a, [f64]>,
    base: MatrixV1<'a>,
    base_inverse: MatrixV1<'a>,
}

impl<'a> From<&'a Additive> for AdditiveV1<'a> {
    fn from(additive: &'a Additive) -> Self {
        Self {
            parents: Cow::from(&additive.parents),
            sampling: Cow::from(&additive.sampling),
            variance: Cow::from(&additive.variance),
            base: (&additive.base).into(),
            base_inverse: (&additive.base_inverse).into(),
        }
    }
}

impl From<AdditiveV1<'_>> for Additive {
    fn from(frozen: AdditiveV1) -> Self {
        Self {
            parents: frozen.parents.into_owned(),
            sampling: frozen.sampling.into_owned(),
            variance: frozen.variance.into_owned(),
            base: frozen.base.into(),
            base_inverse: frozen.base_inverse.into(),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct GenomicV1<'a, Calls> {
    nodes: Cow<'a, [u32]>,
    subset: SubsetV1<'a>,
    markers: MarkersV1<'a, Calls>,
    chip: ChipV1<'a>,
    uploaded_snps: usize,
    uploaded_places: Cow<'a, [u32]>,
    weight: f64,
    diagonal: Cow<'a, [f64]>,
    form: FormV1<'a>,
    report: GenomicReportV1,
}

impl<'a, Calls: From<&'a Packed>> From<&'a Genomic> for GenomicV1<'a, Calls> {
    fn from(genomic: &'a Genomic) -> Self {
        let (uploaded_snps, uploaded_places) = &genomic.uploaded;
        Self {
            nodes: Cow::from(&genomic.nodes),
            subset: (&genomic.subset).into(),
            markers: (&genomic.markers).into(),
            chip: (&genomic.chip).into(),
            uploaded_snps: *uploaded_snps,
            uploaded_places: Cow::from(uploaded_places),
            weight: genomic.weight,
            diagonal: Cow::from(&genomic.diagonal),
            form: (&genomic.form).into(),
            report: (&genomic.report).into(),
        }
    }
}

impl<Calls: Into<Packed>> From<GenomicV1<'_, Calls>> for Genomic {
    fn from(frozen: GenomicV1<Calls>) -> Self {
        Self {
            nodes: frozen.nodes.into_owned(),
            subset: frozen.subset.into(),
            markers: frozen.markers.into(),
            chip: frozen.chip.into(),
            uploaded: (frozen.uploaded_snps, frozen.uploaded_places.into_owned()),
            weight: frozen.weight,
            diagonal: frozen.diagonal.into_owned(),
            form: frozen.form.into(),
            report: frozen.report.into(),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct SubsetV1<'a> {
    ancestry: AdditiveV1<'a>,
    nodes: Cow<'a, [u32]>,
    members: Cow<'a, [u32]>,
    others: Cow<'a, [u32]>,
    factor: SparseFactorV1<'a>,
}

impl<'a> From<&'a Subset> for SubsetV1<'a> {
    fn from(subset: &'a Subset) -> Self {
        Self {
            ancestry: (&subset.ancestry).into(),
            nodes: Cow::from(&subset.nodes),
            members: Cow::from(&subset.members),
            others: Cow::from(&subset.others),
            factor: (&subset.factor).into(),
        }
    }
}

impl From<SubsetV1<'_>> for Subset {
    fn from(frozen: SubsetV1) -> Self {
        Self {
            ancestry: frozen.ancestry.into(),
            nodes: frozen.nodes.into_owned(),
            members: frozen.members.into_owned(),
            others: frozen.others.into_owned(),
            factor: frozen.factor.into(),
        }
    }
}

#[derive(Serialize, Deserialize)]
enum FormV1<'a> {
    Markers,
    Inverse(MatrixV1<'a>),
    Apy {
        core: Cow<'a, [u32]>,
        core_markers: MarkersV1<'a, CallsV1>,
        factor: MatrixV1<'a>,
        unexplained_variance: Cow<'a, [f64]>,
    },
    Woodbury(MatrixV1<'a>),
    Components {
        scores: MatrixV1<'a>,
        variances: Cow<'a, [f64]>,
    },
    Equations {
        scale: f64,
        mean_precision: f64,
        sampling: Cow<'a, [f64]>,
        genotyped_scale: Option<f64>,
    },
}

impl<'a> From<&'a Form> for FormV1<'a> {
    fn from(form: &'a Form) -> Self {
        match form {
            Form::Markers => Self::Markers,
            Form::Inverse(inverse) => Self::Inverse(inverse.into()),
            Form::Apy(apy) => Self::Apy {
                core: Cow::from(&apy.core),
                core_markers: (&apy.core_markers).into(),
                factor: (&apy.factor).into(),
                unexplained_variance: Cow::from(&apy.unexplained_variance),
            },
            Form::Woodbury(factor) => Self::Woodbury(factor.into()),
            Form::Components { scores, variances } => Self::Components {
                scores: scores.into(),
                variances: Cow::from(variances),
            },
            Form::Equations {
                scale,
                mean_precision,
                sampling,
                genotyped_scale,
            } => Self::Equations {
                scale: *scale,
                mean_precision: *mean_precision,
                sampling: Cow::from(sampling),
                genotyped_scale: *genotyped_scale,
            },
        }
    }
}

impl From<FormV1<'_>> for Form {
    fn from(frozen: FormV1) -> Self {
        match frozen {
            FormV1::Markers => Self::Markers,
            FormV1::Inverse(inverse) => Self::Inverse(inverse.into()),
            FormV1::Apy {
                core,
                core_markers,
                factor,
                unexplained_variance,
            } => Self::Apy(Apy {
                core: core.into_owned(),
                core_markers: core_markers.into(),
                factor: factor.into(),
                unexplained_variance: unexplained_variance.into_owned(),
            }),
            FormV1::Woodbury(factor) => Self::Woodbury(factor.into()),
            FormV1::Components { scores, variances } => Self::Components {
                scores: scores.into(),
                variances: variances.into_owned(),
            },
            FormV1::Equations {
                scale,
                mean_precision,
                sampling,
                genotyped_scale,
            } => Self::Equations {
                scale,
                mean_precision,
                sampling: sampling.into_owned(),
                genotyped_scale,
            },
        }
    }
}
