//! A request that has passed its checks.

use serde::Serialize;

use super::memory::{self, Sizes};
use super::requirements::check_covariance;
use super::route::{Route, Shape, choose_route, with_defaults};
use super::{Bent, bending, fixed_effects, validate, validate_model};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::pedigree::{Herdbook, Population};
use crate::genetics::inputs::request::{
    AlleleFrequencies, CorePool, EvaluationRequest, FrequencyRule, GroupModel, Method, MethodName,
    Qc, SolverName, UnknownParents,
};
use crate::genetics::model::design::Records;
use crate::problem::Result;

#[derive(Clone)]
pub struct Plan {
    pub request: EvaluationRequest,
    pub route: Route,
    /// `None` where genotypes play no part in the equations.
    pub shape: Option<Shape>,
    pub sizes: Sizes,
    /// `request` has these covariances as they are used.
    pub bent: Vec<Bent>,
}

/// The settings that prepared relationships depend on, besides the pedigree, genotypes and
/// frequencies.
#[derive(PartialEq, Serialize)]
pub struct RelationshipSettings<'a> {
    shape: Option<Shape>,
    refuses_negative_constant: bool,
    method: Method,
    impute: bool,
    qc: &'a Qc,
    inbreeding: bool,
    unknown_parents: Option<&'a UnknownParents>,
    pedigree_depth: Option<u32>,
    breed: Option<&'a String>,
}

/// What a request is checked against.
pub struct Data<'a> {
    pub herdbook: Option<&'a Herdbook>,
    pub phenotypes: &'a Table,
    /// The animals and SNPs of each genotype dataset.
    pub batches: Vec<(usize, usize)>,
}

impl Plan {
    /// Checks a request within `memory` bytes. Returns the records too, which it had to read.
    pub fn new(request: &EvaluationRequest, data: &Data, memory: u64) -> Result<(Self, Records)> {
        validate_model::check_genetic(&request.model)?;
        Self::for_estimates(request, data, memory)
    }

    /// The same for variance estimates, which need no genetic effect.
    pub fn for_estimates(
        request: &EvaluationRequest,
        data: &Data,
        memory: u64,
    ) -> Result<(Self, Records)> {
        let (mut plan, records) = Self::unmeasured(request, data, memory)?;
        plan.sizes.fixed_factor_bytes = fixed_effects::factor_bytes(&records, memory)?;
        Ok((plan, records))
    }

    /// Without the costly part of the check, and so without the fixed effects' factor in its
    /// memory.
    pub fn unmeasured(
        request: &EvaluationRequest,
        data: &Data,
        memory: u64,
    ) -> Result<(Self, Records)> {
        let mut used = request.clone();
        bending::bend(&mut used.model);
        validate::check(&used)?;

        let model = &used.model;
        memory::check_records(model, data.phenotypes.rows(), memory)?;
        let records = Records::read(data.phenotypes, model)?;
        let mut groups = 0;
        if let Some(book) = data.herdbook {
            groups = Population::new(book, model.unknown_parents.as_ref(), None)?
                .0
                .groups;
            if let Some(column) = &model.breed {
                book.column(column, "model.breed")?;
            }
            book.names(request.name_column.as_deref())?;
            if let Some(scales) = &request.method.pedigree_scales {
                book.column(&scales.column, "method.pedigree_scales.column")?;
            }
        }

        if let Some(covariance) = model
            .unknown_parents
            .as_ref()
            .and_then(|unknown| unknown.covariance.as_ref())
        {
            check_covariance(
                covariance,
                groups,
                "groups",
                "model.unknown_parents.covariance",
            )?;
        }

        let sizes = Sizes::new(data, &records, groups);
        validate::check_equations(&sizes)?;
        Ok((Self::from_sizes(request, sizes)?, records))
    }

    /// For a request that has been checked before.
    pub fn from_sizes(request: &EvaluationRequest, sizes: Sizes) -> Result<Self> {
        let mut request = with_defaults(request.clone());
        let bent = bending::bend(&mut request.model);
        let route = choose_route(&request, &sizes)?;
        let shape = route.shape();
        Ok(Self {
            request,
            route,
            shape,
            sizes,
            bent,
        })
    }

    /// The request with its defaults, and with its covariances as they were given.
    pub fn as_submitted(&self) -> EvaluationRequest {
        let mut request = self.request.clone();
        bending::undo(&mut request.model, &self.bent);
        request
    }

    /// The same data with nothing dense prepared, which is enough for QC and counts.
    pub fn for_dry_run(&self) -> Self {
        let mut light = self.clone();
        light.shape = self.shape.map(|_| Shape::Markers);
        light.route.solver = SolverName::RecordCg;
        light
    }

    /// The same model in the form that is cheapest to multiply by.
    pub fn for_covariances(self) -> Self {
        if matches!(self.shape, Some(Shape::Inverse | Shape::Woodbury)) {
            self.for_dry_run()
        } else {
            self
        }
    }

    pub fn estimates_group_covariance(&self) -> bool {
        let unknown = self.request.model.unknown_parents.as_ref();
        unknown.is_some_and(|unknown| {
            unknown.model == GroupModel::Metafounders && unknown.covariance.is_none()
        })
    }

    /// Whether the method works with Z itself, and so with the square root of tuning's constant.
    pub fn needs_marker_form(&self) -> bool {
        matches!(
            self.route.method,
            MethodName::Ssgtblup | MethodName::Sssnpblup | MethodName::Sspcblup
        )
    }

    pub fn relationship_settings(&self) -> RelationshipSettings<'_> {
        let mut method = self.request.method.clone();
        method.name = MethodName::Auto;
        method.j_factor = false;
        method
            .allele_frequencies
            .take_if(|rule| !matches!(rule, AlleleFrequencies::Rule(_)));
        // Observed frequencies never give a negative tuning constant.
        let is_observed =
            method.allele_frequencies == Some(AlleleFrequencies::Rule(FrequencyRule::Observed));

        let model = &self.request.model;
        RelationshipSettings {
            shape: self.shape,
            refuses_negative_constant: self.needs_marker_form() && !is_observed,
            method,
            impute: self.request.impute,
            qc: &self.request.qc,
            inbreeding: model.inbreeding,
            unknown_parents: model.unknown_parents.as_ref(),
            pedigree_depth: model.pedigree_depth,
            breed: model.breed.as_ref(),
        }
    }

    /// Whether prepared relationships also depend on which animals have records.
    pub fn relationships_use_records(&self) -> bool {
        let by_records = self
            .request
            .method
            .core
            .as_ref()
            .is_some_and(|core| core.recorded || core.among == Some(CorePool::Young));
        by_records || self.request.model.pedigree_depth.is_some()
    }
}
