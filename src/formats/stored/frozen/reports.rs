//! What prepared relationships remember of how they were made. A report of the API that gains a
//! field gives it a value for old files here, and those files stay as they are.

use serde::{Deserialize, Serialize};

use crate::genetics::inputs::genotypes::qc::QcReport;
use crate::genetics::model::relationship::GenomicReport;
use crate::warning::{Finding, Warning};

#[derive(Serialize, Deserialize)]
struct FindingV1 {
    item: String,
    line: Option<u32>,
    note: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct WarningV1 {
    code: String,
    detail: String,
    count: usize,
    findings: Vec<FindingV1>,
}

impl From<&Warning> for WarningV1 {
    fn from(warning: &Warning) -> Self {
        let freeze = |Finding { item, line, note }| FindingV1 { item, line, note };
        Self {
            code: warning.code.clone(),
            detail: warning.detail.clone(),
            count: warning.count,
            findings: warning.findings.iter().cloned().map(freeze).collect(),
        }
    }
}

impl From<WarningV1> for Warning {
    fn from(frozen: WarningV1) -> Self {
        let thaw = |FindingV1 { item, line, note }| Finding { item, line, note };
        Self {
            code: frozen.code,
            detail: frozen.detail,
            count: frozen.count,
            findings: frozen.findings.into_iter().map(thaw).collect(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct GenomicReportV1 {
    animals_before: usize,
    animals: usize,
    snps_before: usize,
    snps: usize,
    snps_with_low_call_rate: usize,
    snps_with_low_maf: usize,
    missing_calls: f64,
    tuning: Option<[f64; 2]>,
    core_animals: Option<usize>,
    principal_components: Option<usize>,
}

impl From<&GenomicReport> for GenomicReportV1 {
    fn from(report: &GenomicReport) -> Self {
        Self {
            animals_before: report.qc.animals_before,
            animals: report.qc.animals,
            snps_before: report.qc.snps_before,
            snps: report.qc.snps,
            snps_with_low_call_rate: report.qc.snps_with_low_call_rate,
            snps_with_low_maf: report.qc.snps_with_low_maf,
            missing_calls: report.qc.missing_calls,
            tuning: report.tuning,
            core_animals: report.core_animals,
            principal_components: report.principal_components,
        }
    }
}

impl From<GenomicReportV1> for GenomicReport {
    fn from(frozen: GenomicReportV1) -> Self {
        let qc = QcReport {
            animals_before: frozen.animals_before,
            animals: frozen.animals,
            snps_before: frozen.snps_before,
            snps: frozen.snps,
            snps_with_low_call_rate: frozen.snps_with_low_call_rate,
            snps_with_low_maf: frozen.snps_with_low_maf,
            missing_calls: frozen.missing_calls,
        };
        Self {
            qc,
            tuning: frozen.tuning,
            core_animals: frozen.core_animals,
            principal_components: frozen.principal_components,
        }
    }
}
