"""schemathesis sends every route what the OpenAPI file allows, and what it does not."""

import subprocess

from conftest import KEY, PROJECT

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
]


def test_no_server_error_and_no_departure_from_the_description(service, herd, tmp_path):
    request = service.upload_herd(herd)
    evaluation = {"evaluation": service.finish("evaluations", request)}
    cutoff = {"cutoff": {"column": "year", "after": 2022}}
    real = {
        "datasets": request["genotypes"][0],
        "evaluations": evaluation["evaluation"],
        "dry-runs": service.finish("dry-runs", request),
        "variance-estimates": service.finish("variance-estimates", request | {"genotypes": []}),
        "reliabilities": service.finish("reliabilities", evaluation),
        "deregressions": service.finish("deregressions", evaluation),
        "validations": service.finish("validations", evaluation | cutoff),
        "jobs": service.get("/v1/jobs").json()["items"][0]["id"],
        "releases": "spring",
    }
    service.put("/v1/releases/spring", json=evaluation).raise_for_status()
    # Random names would only ever meet 404, so what reads or predicts is given real ones.
    others = f'"path.animal" = "A0000700", "path.earlier" = "{real["evaluations"]}"'
    (tmp_path / "schemathesis.toml").write_text(
        "".join(
            f'[[operations]]\ninclude-path-regex = "^/v1/{collection}/(?!.*rollback)"\nexclude-method = "DELETE"\n'
            f'parameters = {{ "path.id" = "{name}", "path.name" = "{name}", {others} }}\n'
            for collection, name in real.items()
        )
    )
    command = ["schemathesis", "run", PROJECT / "api/openapi.json", "--url", service.url, "--checks", ",".join(CHECKS)]
    options = "--phases coverage,fuzzing --max-examples 15 --seed 1 --suppress-health-check all --workers 1"
    done = subprocess.run([*command, *options.split(), "-H", f"Authorization: Bearer {KEY}"], cwd=tmp_path, timeout=900)
    assert done.returncode == 0
