"""S3 as the store: shared by processes, and through its faults."""

import json
import time
import uuid

import pytest
from conftest import eventually, herdstep, started
from faulty_s3 import Bucket, Cut, Refuse, Trickle


@pytest.fixture
def bucket():
    with Bucket(f"herd-{uuid.uuid4().hex}") as running:
        yield running


@pytest.fixture
def service(bucket, tmp_path):
    quick = {"HERDSTEP_RETRY_SECONDS": "0.5", "HERDSTEP_MAX_RETRIES": "3"}
    with started("serve", tmp_path / "data", **bucket.settings(), **quick) as running:
        yield running


@pytest.fixture
def large_request(service, tmp_path):
    """Its dense inverse is stored in several parts."""
    herdstep("simulate", "--out", tmp_path / "herd", *"--animals 3000 --genotyped 2000 --snps 500".split(), check=True)
    return service.upload_herd(tmp_path / "herd") | {"method": {"name": "ssgblup"}}


def is_download(method, path):
    return method == "GET" and path.endswith(".herdstep")


def test_a_worker_and_a_replica_share_files(bucket, herd, tmp_path):
    store = bucket.settings()
    shared = store | {"DATABASE_URL": f"postgres://herdstep@localhost/postgres?host={tmp_path}/first/postgres"}
    with (
        started("serve", tmp_path / "first", HERDSTEP_WORKERS="0", **store) as first,
        started("serve", tmp_path / "second", HERDSTEP_WORKERS="0", **shared) as second,
        started("worker", tmp_path / "worker", **shared),
    ):
        evaluation = second.finish("evaluations", first.upload_herd(herd))
        first.finish("reliabilities", {"evaluation": evaluation})
        first.put("/v1/releases/r", json={"evaluation": evaluation}).raise_for_status()
        calf = json.loads((herd / "calf.json").read_text())
        one, other = (own.post("/v1/releases/r/predictions", json=calf).json() for own in (first, second))
        assert one == other and one["predictions"][0]["values"][0]["reliability"] > 0.05
    assert len(bucket.keys()) >= 6
    assert not list(tmp_path.rglob("*.herdstep"))


def test_a_bucket_is_tied_to_its_database_and_has_a_bin(bucket, herd, tmp_path):
    with started("serve", tmp_path / "data", HERDSTEP_ORPHAN_SECONDS="2", **bucket.settings()) as service:
        service.upload_herd(herd)
        needed = bucket.keys()
        bucket.client.put_object(Bucket=bucket.name, Key="files/orphan.herdstep", Body=b"orphan")
        eventually(lambda: bucket.keys() == needed | {"files/bin/orphan.herdstep"})

    other = herdstep("serve", "--data-dir", tmp_path / "other", env=bucket.settings(), timeout=60)
    assert other.returncode != 0 and "does not belong to this database" in other.stderr


@pytest.mark.parametrize("step", ["?uploads", "partNumber=2"])
def test_a_passing_fault_in_an_upload_is_shown_and_waited_out(bucket, service, large_request, step):
    bucket.fault = lambda method, path: Refuse(503, "SlowDown") if step in path else None
    accepted = service.post("/v1/evaluations", json=large_request)
    eventually(lambda: service.job(accepted).get("last_error") or service.job(accepted)["error"])
    bucket.fault = lambda method, path: None

    service.wait(accepted)
    job = service.job(accepted)
    assert job["attempt"] > 1 and "503 Service Unavailable (SlowDown)" in job["last_error"]["detail"]
    assert bucket.open_uploads() == []


def test_a_fault_that_does_not_pass_is_retried_ever_later_and_then_fails_the_job(bucket, service, herd):
    request = service.upload_herd(herd)
    bucket.fault = lambda method, path: Refuse(400, "RequestTimeout") if method == "PUT" else None
    accepted = service.post("/v1/evaluations", json=request)

    retries = set()
    eventually(lambda: retries.add((job := service.job(accepted))["retry_at"]) or job["state"] == "failed")
    job = service.job(accepted)
    assert job["attempt"] == 4 and job["error"]["code"] == "unavailable" and "RequestTimeout" in job["error"]["detail"]
    assert len(retries - {None}) == 3


@pytest.mark.parametrize("refusal", [Refuse(403, "AccessDenied"), Refuse(404, "NoSuchBucket"), Refuse(400, "KMS")])
def test_a_lasting_refusal_fails_the_job_at_once_with_its_cause(bucket, service, herd, refusal):
    request = service.upload_herd(herd)
    bucket.fault = lambda method, path: refusal if method == "PUT" else None
    accepted = service.post("/v1/evaluations", json=request)
    eventually(lambda: service.job(accepted)["state"] == "failed" or service.job(accepted)["attempt"] > 1)

    job = service.job(accepted)
    assert job["attempt"] == 1 and job["error"]["code"] == "store_refused"
    upload = service.upload("pedigree", herd / "pedigree.csv").json()
    for detail in (job["error"]["detail"], upload["detail"]):
        assert str(refusal.status) in detail and refusal.code in detail and "127.0.0.1" not in detail


def test_a_download_that_keeps_breaking_goes_on_while_it_gains(bucket, service, large_request):
    evaluation = service.finish("evaluations", large_request)
    bucket.fault = lambda method, path: Cut(2_500_000) if is_download(method, path) else None
    accepted = service.post("/v1/deregressions", json={"evaluation": evaluation})
    eventually(lambda: service.job(accepted)["state"] == "succeeded" or service.job(accepted)["attempt"] > 1)
    assert service.job(accepted)["attempt"] == 1


def test_a_steady_download_may_take_over_three_minutes(bucket, service, herd):
    request = service.upload_herd(herd)
    before = bucket.keys()
    request["genotypes"] = [service.upload("genotypes", herd / "genotypes.txt").json()["id"]]
    slow = min(bucket.keys() - before)
    bucket.fault = lambda method, path: Trickle(190) if method == "GET" and path.endswith(slow) else None

    start = time.monotonic()
    accepted = service.post("/v1/evaluations", json=request)
    service.wait(accepted)
    assert service.job(accepted)["attempt"] == 1 and time.monotonic() - start > 185
