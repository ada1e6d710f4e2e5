//! Who may do what.

use std::io::{Read, Write};

use serde_json::json;

use crate::support::*;
use herdstep::harness::{Client, KEY, text_of};

const ROLES: [&str; 4] = ["nobody", "portal", "analyst", "admin"];

/// Written out apart from the service's own table, so that a route without a line here fails the
/// test.
const RULES: &str = "
nobody  GET /healthz /readyz
portal  GET /v1/releases /v1/releases/{name} /v1/releases/{name}/animals/{animal}/history
portal  GET /v1/releases/{name}/READING
portal  GET /v1/releases/{name}/animals/{animal}/changes
portal  POST /v1/releases/{name}/predictions /v1/releases/{name}/matings
analyst POST /v1/evaluations/{id}/matings /v1/datasets/{id}/updates
analyst GET /v1/datasets/{id}/changes /v1/datasets/{id}/rows /v1/evaluations/{id}/comparison/{earlier}/animals/{animal}
analyst GET,PUT /v1/routines /v1/routines/{name}
analyst GET,POST /v1/routines/{name}/runs
analyst GET /v1/routines/{name}/runs/{id} /v1/routines/{name}/runs/{id}/exports/{number}
admin   DELETE /v1/routines/{name}
admin   POST /v1/routines/{name}/runs/{id}/publish /v1/routines/{name}/runs/{id}/discard
analyst POST /v1/releases/{name}/exports /v1/evaluations/{id}/exports /v1/evaluations/{id}/predictions /v1/renumf90
analyst GET /v1/evaluations/{id}/READING /v1/evaluations/{id}/comparison/{earlier}
analyst GET,POST /v1/COLLECTION
analyst GET,PATCH,DELETE /v1/COLLECTION/{id} /v1/jobs/{id}
analyst GET /v1/COLLECTION/{id}/findings /v1/datasets/{id}/snps /v1/datasets/{id}/samples
analyst GET /v1/datasets/{id}/calls /v1/imputations/{id}/animals /v1/evaluations/{id}/imputed-animals
analyst GET /v1/reliabilities/{id}/values /v1/deregressions/{id}/proofs
analyst GET /metrics /v1/resident /v1/jobs /v1/jobs/{id}/events /v1/export-profiles
analyst POST /v1/jobs/{id}/cancel /v1/datasets/{id}/curves
analyst GET,PUT,DELETE /v1/export-profiles/{name}
admin   PUT,DELETE /v1/releases/{name}
admin   POST /v1/releases/{name}/rollback /v1/keys
admin   GET /v1/keys /v1/audit
admin   PATCH,DELETE /v1/keys/{id}";
const READING: &str = "breeding-values solutions snp-effects reliabilities overview ranking percentiles \
    animals animals/{animal} animals/{animal}/progeny";
const COLLECTION: &str = "datasets evaluations dry-runs reliabilities deregressions \
    variance-estimates validations imputations routine-runs";

fn least_role(method: &str, path: &str) -> Option<usize> {
    let fits = |pattern: &str| {
        READING.split(' ').any(|reading| {
            COLLECTION.split(' ').any(|name| {
                pattern
                    .replace("READING", reading)
                    .replace("COLLECTION", name)
                    == path
            })
        })
    };

    let mut rules = RULES
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    let rule = rules.find(|rule| {
        rule[1].split(',').any(|allowed| allowed == method) && rule[2..].iter().copied().any(fits)
    })?;
    ROLES.iter().position(|role| *role == rule[0])
}

#[test]
fn every_route_admits_exactly_the_roles_of_its_rule() {
    let farm = Farm::new(&[]);
    let keys = ROLES.map(|role| {
        if role == "nobody" {
            String::new()
        } else {
            farm.key(role)
        }
    });

    let description = farm.get("/openapi.json").json();
    let mut calls = 0;
    for (path, operations) in description["paths"].as_object().unwrap() {
        for method in operations
            .as_object()
            .unwrap()
            .keys()
            .map(|method| method.to_uppercase())
        {
            let least =
                least_role(&method, path).unwrap_or_else(|| panic!("{method} {path} has no rule"));
            for (role, key) in keys.iter().enumerate() {
                let answer = Client::new(&farm.url, key).send(
                    &method,
                    &path.replace(['{', '}'], ""),
                    &[],
                    "",
                );
                let expected = (role < least).then_some(if role == 0 { 401 } else { 403 });
                let refusal = Some(answer.status)
                    .filter(|status| [401, 403, 405].contains(status) || *status >= 500);
                assert_eq!(refusal, expected, "{method} {path} as {}", ROLES[role]);
                calls += 1;
            }
        }
    }

    assert!(calls > 350);
}

#[test]
fn keys_expire_and_are_revoked_and_audited_and_never_logged() {
    let farm = Farm::new(&[
        ("HERDSTEP_LOG_LEVEL", "debug"),
        ("HERDSTEP_LOG_FORMAT", "json"),
    ]);
    let soon = chrono::Utc::now() + chrono::Duration::seconds(2);
    let made = [json!(null), json!(soon)].map(|end| {
        farm.json(
            "POST",
            "/v1/keys",
            &json!({"name": "n", "role": "portal", "expires_at": end}),
        )
        .ok()
        .json()
    });

    let [lasting, brief] = made
        .each_ref()
        .map(|key| Client::new(&farm.url, &text_of(&key["secret"])));
    let id = farm.evaluate(json!({}));
    farm.publish("r", json!({"evaluation": id}));
    refused(
        lasting.json(
            "POST",
            "/v1/releases/r/predictions",
            &json!({"dataset": farm.request["genotypes"][0]}),
        ),
        403,
        "forbidden",
    );

    farm.send(
        "DELETE",
        &format!("/v1/keys/{}", text_of(&made[0]["id"])),
        &[],
        (),
    )
    .ok();
    refused(lasting.get("/v1/releases"), 401, "unauthorized");
    eventually(|| brief.get("/v1/releases").status == 401);
    farm.send("DELETE", "/v1/releases/r", &[], ()).ok();

    let audit = farm.get("/v1/audit").json();
    let actions = Vec::from_iter(
        items(&audit["items"])
            .iter()
            .rev()
            .map(|entry| text_of(&entry["action"])),
    )
    .join(" ");

    assert_eq!(
        actions,
        "create_key upload upload upload create_key create_key publish revoke_key delete"
    );
    succeeded(herdstep(farm.folder.path(), "backup copy --data-dir data"));

    let written = [
        farm.log(),
        audit.to_string(),
        farm.get("/v1/keys").text(),
        std::fs::read_to_string(farm.path("copy/keys")).unwrap(),
    ]
    .concat();
    assert!(
        [KEY.into(), text_of(&made[0]["secret"])]
            .iter()
            .all(|secret| !written.contains(secret))
    );

    let lines: Vec<serde_json::Value> = farm
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        ["request", "job"]
            .iter()
            .all(|id| lines.iter().any(|line| line["span"][id].is_string()))
    );

    assert!(
        farm.metric("herdstep_jobs{state=\"queued\"}") == 0.0
            && farm
                .get("/metrics")
                .text()
                .contains("herdstep_job_seconds_count")
    );
}

#[test]
fn a_database_password_stays_out_of_errors() {
    let folder = tempfile::tempdir().unwrap();
    for url in [
        "postgres://user:swordfish@localhost/db?host=/nowhere",
        "postgres://user:swordfish@:port/",
    ] {
        let status = herdstep::harness::command(
            binary(),
            "serve",
            &folder.path().join("data"),
            &[("DATABASE_URL", url)],
        )
        .status()
        .unwrap();
        let log = std::fs::read_to_string(folder.path().join("data.log")).unwrap();
        assert!(
            !status.success() && log.contains("error") && !log.contains("swordfish"),
            "{log}"
        );
    }
}

#[test]
fn fast_and_slow_clients_are_limited_and_only_named_origins_may_call() {
    let origin = "https://portal.example";
    let farm = Farm::new(&[
        ("HERDSTEP_REQUESTS_PER_SECOND", "2"),
        ("HERDSTEP_CLIENT_TIMEOUT_SECONDS", "1"),
        ("HERDSTEP_CORS_ORIGINS", origin),
    ]);
    let stall = |start: String| {
        let mut socket = std::net::TcpStream::connect(&farm.url["http://".len()..]).unwrap();
        let mut answer = String::new();
        socket
            .set_read_timeout(Some(std::time::Duration::from_secs(60)))
            .unwrap();
        socket
            .write_all(start.as_bytes())
            .and_then(|()| socket.read_to_string(&mut answer))
            .unwrap();
        answer
    };

    assert!(!stall("GET /healthz HTTP/1.1\r\nHo".into()).contains("200"));
    let head = format!(
        "POST /v1/evaluations HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\n\
         Content-Length: 99\r\n\r\n{{"
    );
    assert!(stall(head).starts_with("HTTP/1.1 408"));

    let allowed = |from: &str| {
        farm.send("GET", "/healthz", &[("origin", from)], ())
            .header("access-control-allow-origin")
            .to_string()
    };
    assert_eq!(
        [allowed(origin), allowed("https://other.example")],
        [origin, ""]
    );

    let limited = (0..1000)
        .map(|_| farm.get("/v1/releases"))
        .find(|answer| answer.status != 200)
        .unwrap();
    refused(limited, 429, "rate_limited");
}
