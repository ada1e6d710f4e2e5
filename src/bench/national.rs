//! The papers' own sizes, through the service, from upload to stored results. The quick form is a
//! fiftieth.

use serde_json::{Value, json};

use super::harness::text_of;
use super::measure::{heading, row, timed};
use super::serving::Stage;
use crate::genetics::simulation::{Recording, Simulation};
use crate::problem::Result;

fn population(full: bool, animals: usize, genotyped: usize, snps: usize) -> Simulation {
    let (share, snps) = if full { (1, snps) } else { (50, snps / 10) };
    Simulation {
        animals: animals / share,
        genotyped: genotyped / share,
        snps,
        years: 20,
        sire_family: 200,
        herd_size: 15,
        unknown_parents: 0.05,
        ..Simulation::default()
    }
}

fn stage(simulation: &Simulation) -> Result<Stage> {
    let stage = Stage::new(simulation, &[])?;
    let Simulation {
        animals,
        traits,
        genotyped,
        snps,
        ..
    } = simulation;

    heading(
        &format!("{animals} animals, {traits} traits, {genotyped} × {snps} SNPs."),
        "Work | Seconds | Peak GB | Estimated GB | Steps of over 2% of the time",
    );
    row!(
        "Upload | {:.0} | {:.2} | | ",
        stage.upload_seconds,
        stage.service.client.metric("herdstep_peak_memory_bytes") / 1e9
    );
    Ok(stage)
}

/// Runs a job from its submission to its stored result, and prints its row. The peak is its
/// process's.
fn job(stage: &Stage, title: &str, work: impl FnOnce() -> Value) -> Result<Value> {
    let client = &stage.service.client;
    let (result, seconds) = timed(work);
    let job = client
        .get(&format!("/v1/jobs/{}", text_of(&result["job"])))
        .json();
    let [peak, estimate] = ["peak_memory_bytes", "memory_bytes"]
        .map(|name| job[name].as_f64().unwrap_or(f64::NAN) / 1e9);

    let steps = result["steps"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|step| {
            Some((
                step["name"].as_str()?,
                step["seconds"]
                    .as_f64()
                    .filter(|taken| *taken > 0.02 * seconds)?,
            ))
        });

    let steps: Vec<String> = steps
        .map(|(name, seconds)| format!("{name} {seconds:.0}"))
        .collect();
    let size = result["convergence"]["iterations"]
        .as_u64()
        .map_or(String::new(), |count| {
            format!(
                ": {} records, {count} iterations",
                result["counts"]["records"]
            )
        });

    row!(
        "{title}{size} | {seconds:.0} | {peak:.2} | {estimate:.2} | {}",
        steps.join(", ")
    );
    Ok(result)
}

fn evaluate(stage: &Stage, method: Value) -> Result<Value> {
    let mut request = stage.request.clone();
    request["method"] = method;
    job(
        stage,
        request["method"]["name"].as_str().unwrap_or_default(),
        || stage.service.client.finish("evaluations", &request),
    )
}

pub fn four_traits(full: bool) -> Result<()> {
    let stage = stage(&Simulation {
        traits: 4,
        recorded: 0.707,
        ..population(full, 6_100_000, 91_000, 38_000)
    })?;
    evaluate(&stage, json!({"name": "auto"})).map(drop)
}

pub fn apy(full: bool) -> Result<()> {
    let simulation = Simulation {
        repeats: 2,
        recorded: 0.6,
        ..population(full, 10_700_000, 100_000, 42_500)
    };
    let stage = stage(&simulation)?;
    let apy = evaluate(
        &stage,
        json!({"name": "apy", "core": {"random": simulation.genotyped / 10}}),
    )?;

    let exact = evaluate(&stage, json!({"name": "auto"}))?;
    // The youngest animals are all genotyped, and are the table's last rows.
    let young = |result: &Value| {
        let count = (simulation.genotyped / 10).min(10_000);
        let path = format!(
            "/v1/evaluations/{}/breeding-values?limit={count}&cursor={}",
            text_of(&result["id"]),
            simulation.animals - count
        );
        stage.service.client.get(&path).ok().json()["items"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|row| row["ebv"].as_f64())
            .collect::<Vec<f64>>()
    };

    let agreement = crate::numerics::statistics::Agreement::new(&young(&apy), &young(&exact));
    row!(
        "Their correlation for young genotyped animals: {:.4} | | | | ",
        agreement.correlation.unwrap_or(f64::NAN)
    );
    Ok(())
}

pub fn reliabilities(full: bool) -> Result<()> {
    let stage = stage(&Simulation {
        recorded: 0.65,
        ..population(full, 584_000, 111_000, 42_000)
    })?;
    let evaluation = evaluate(&stage, json!({"name": "auto"}))?;
    let found = job(&stage, "Blended reliabilities", || {
        stage.publish(&evaluation)
    })?;
    let [median, high] = stage.latency(300);

    row!(
        "Step 3 was among {}; estimated error {:.4}; one new animal took {median:.1} ms, and \
         {high:.1} at p99 | | | | ",
        found["genomic_step_among"][0],
        found["estimated_error"].as_f64().unwrap_or(f64::NAN)
    );
    Ok(())
}

pub fn many_genotypes(full: bool) -> Result<()> {
    evaluate(
        &stage(&population(full, 3_000_000, 1_000_000, 42_500))?,
        json!({"name": "auto"}),
    )
    .map(drop)
}

pub fn test_day(full: bool) -> Result<()> {
    let simulation = Simulation {
        traits: 3,
        recording: Recording::TestDay,
        herd_size: 60,
        ..population(full, 2_000_000, 100_000, 42_000)
    };
    let mut stage = stage(&simulation)?;
    let rule = json!({"birth_years": Vec::from_iter((2007..2026).step_by(2))});
    stage.request["model"]["unknown_parents"] = json!({"model": "random", "rule": rule});
    let evaluation = evaluate(&stage, json!({"name": "auto"}))?;
    let found = job(&stage, "Blended reliabilities", || {
        stage.publish(&evaluation)
    })?;

    let of_yields = found["calibration"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|kind| {
            kind["trait"]
                .as_str()
                .is_some_and(|name| name.ends_with("_305"))
        });
    let error = of_yields
        .filter_map(|kind| kind["estimated_error"].as_f64())
        .fold(0.0, f64::max);
    row!("The largest estimated error of a 305-day reliability: {error:.4} | | | | ");
    Ok(())
}

pub fn imputation(full: bool) -> Result<()> {
    for genotyped in [20_000, 200_000] {
        let mut simulation = population(full, 5 * genotyped, genotyped, 42_000);
        simulation.sparse = simulation.genotyped / 2;
        simulation.sparse_snps = Some(simulation.snps * 8 / 42);
        let stage = stage(&simulation)?;

        let request =
            json!({"genotypes": stage.request["genotypes"], "pedigree": stage.request["pedigree"]});
        let found = job(&stage, "Imputation", || {
            stage.service.client.finish("imputations", &request)
        })?;
        for chip in found["chips"].as_array().into_iter().flatten() {
            let concordance = chip["concordance"].as_f64().unwrap_or(f64::NAN);
            row!(
                "{} animals with {} calls: a stated concordance of {concordance:.4} | | | | ",
                chip["animals"],
                chip["calls"]
            );
        }
    }
    Ok(())
}
