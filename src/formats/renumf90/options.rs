//! OPTION lines. One that cannot change the breeding values is a note; one that can, and that has no equal here, is
//! an error.

use super::parameters::Entry;
use crate::genetics::request::{EvaluationRequest, Tuning};
use crate::problem::Result;

/// These concern limits, solvers, output files or diagnostics.
const HARMLESS: [&str; 34] = [
    "alpha_size",
    "max_string_readline",
    "max_field_readline",
    "origid",
    "solv_method",
    "conv_crit",
    "maxrounds",
    "r_factor",
    "blksize",
    "use_yams",
    "fact_once",
    "sol",
    "store_accuracy",
    "store_accuracy_orig",
    "acctype",
    "residual",
    "msg",
    "verbose",
    "outcallrate",
    "savecleansnps",
    "thrstopcorag",
    "thrwarncorag",
    "saveg",
    "saveginverse",
    "savea22",
    "savea22inverse",
    "savehinv",
    "saveascii",
    "plotpca",
    "map_file",
    "chrinfo",
    "num_threads_pcg",
    "out_se_covar_function",
    "se_covar_function",
];

/// Returns a note where the option was passed over.
pub fn apply(option: &Entry, request: &mut EvaluationRequest) -> Result<Option<String>> {
    let name = option.word(0)?;
    match name.to_lowercase().as_str() {
        "missing" => request.model.missing = Some(option.number(1)?),
        "minfreq" => request.qc.min_maf = option.number(1)?,
        "callrate" => request.qc.min_snp_call_rate = option.number(1)?,
        "callrateanim" => request.qc.min_animal_call_rate = option.number(1)?,
        "no_quality_control" => (request.qc.min_maf, request.qc.min_snp_call_rate, request.qc.min_animal_call_rate) = (0.0, 0.0, 0.0),
        "alphabeta" if (option.number::<f64>(1)? + option.number::<f64>(2)? - 1.0).abs() < 1e-9 => request.method.polygenic_weight = option.number(2)?,
        "tunedg" if matches!(option.word(1)?, "0" | "2") => request.method.tuning = Some(if option.word(1)? == "0" { Tuning::None } else { Tuning::Means }),
        "tauomega" if option.numbers::<f64>(1..)? == [1.0, 1.0] => {}
        "method" if option.word(1)?.eq_ignore_ascii_case("blup") => {}
        "method" => return Err(option.fault("this asks for variances to be estimated; send the request to /v1/variance-estimates, or use herdstep run --estimate")),
        other if HARMLESS.contains(&other) => return Ok(Some(format!("OPTION {name} cannot change the breeding values, and is passed over"))),
        _ => return Err(option.fault(format!("{} has no equal in Herdstep, and may change the result; remove it to run without", crate::problem::excerpt(&option.words.join(" "))))),
    }
    Ok(None)
}
