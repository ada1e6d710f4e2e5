"""Ranks under Open MPI, on this machine only: over shared memory, and over TCP on the loopback."""

import contextlib
import csv
import json
import os
import shutil
import signal
import subprocess
import uuid
from pathlib import Path

import pytest
from conftest import BINARY, eventually, herdstep, started
from faulty_s3 import Bucket

TRANSPORTS = {"shared memory": "--mca btl self,vader", "tcp": "--mca btl self,tcp --mca btl_tcp_if_include lo"}
LOCAL = "--allow-run-as-root --oversubscribe --bind-to none --mca pml ob1 --mca oob_tcp_if_include lo"
# Three shards, of 8,192, 8,192 and 616 animals.
HERD = "--animals 24000 --genotyped 17000 --snps 300 --traits 2"
# The options that give each file beyond the evaluation's own.
FOLLOW_UPS = {"proofs.csv": ["--deregress"], "reliabilities.csv": ["--reliabilities", "blended"]}
SLOW = {"method": {"name": "sssnpblup"}, "solver": {"name": "pcg", "tolerance": 1e-8}}


def mpirun(ranks, transport="shared memory", binary=BINARY):
    return ["mpirun", *LOCAL.split(), *TRANSPORTS[transport].split(), "-n", str(ranks), str(binary)]


def run(command, herd, out, *options, request="request.json"):
    arguments = ["run", herd / request, "--out", out, *options]
    return subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, timeout=600)


def column(path, name):
    with path.open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def largest_difference(one, other):
    return max(abs(a - b) for a, b in zip(one, other, strict=True))


def process_of_rank(launcher, rank):
    for child in Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split():
        if f"OMPI_COMM_WORLD_RANK={rank}" in Path(f"/proc/{child}/environ").read_text().split("\0"):
            return int(child)
    raise AssertionError(f"there is no rank {rank}")


@pytest.fixture(scope="module")
def herds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for form in ("bed", "blupf90"):
        herdstep("simulate", "--out", folder / form, "--format", form, *HERD.split(), check=True)
    request = json.loads((folder / "bed/request.json").read_text())
    (folder / "bed/slow.json").write_text(json.dumps(request | SLOW))
    (folder / "bed/apy.json").write_text(json.dumps(request | {"method": {"name": "apy"}}))
    run([BINARY], folder / "bed", folder / "plain", "--reliabilities", "blended", "--deregress").check_returncode()
    return folder


@pytest.mark.parametrize(
    ("ranks", "transport", "form", "follow_up"),
    [
        (1, "shared memory", "bed", "proofs.csv"),
        (2, "shared memory", "blupf90", "proofs.csv"),
        (3, "shared memory", "bed", "reliabilities.csv"),
        (2, "tcp", "bed", "reliabilities.csv"),
        (3, "tcp", "blupf90", "proofs.csv"),
    ],
)
def test_ranks_give_the_plain_run_s_results(herds, tmp_path, ranks, transport, form, follow_up):
    ended = run(mpirun(ranks, transport), herds / form, tmp_path, *FOLLOW_UPS[follow_up])
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.count("Wrote the results") == 1

    plain = herds / "plain"
    for name in ("breeding-values.csv", "solutions.csv", follow_up):
        assert (tmp_path / name).read_bytes() == (plain / name).read_bytes(), name
    report, expected = (json.loads((folder / "report.json").read_text()) for folder in (tmp_path, plain))
    assert report["quality"] == expected["quality"]
    assert report.get("ranks", {"count": 1})["count"] == ranks


def test_a_dense_method_a_bad_file_and_a_missing_carrier_end_all_ranks_with_one_error(herds, tmp_path):
    dense = run(mpirun(3), herds / "bed", tmp_path, request="apy.json")
    assert dense.returncode != 0 and dense.stderr.count("error: ") == 1
    assert "apy with the solver record-cg works with a dense matrix, and cannot be spread" in dense.stderr

    absent = run(mpirun(2), herds / "bed", tmp_path, request="absent.json")
    assert absent.returncode != 0 and "absent.json: it cannot be opened" in absent.stderr

    alone = run(mpirun(2, binary=shutil.copy(BINARY, tmp_path)), herds / "bed", tmp_path)
    assert alone.returncode != 0 and "make mpi" in alone.stderr
    assert not list(tmp_path.glob("*.csv"))


@pytest.fixture(scope="module")
def slow_values(herds):
    run([BINARY], herds / "bed", herds / "slow", request="slow.json").check_returncode()
    return column(herds / "slow/breeding-values.csv", "ebv")


@pytest.mark.parametrize(
    ("transport", "how", "why", "ranks_after"),
    [
        ("shared memory", signal.SIGKILL, "its process has died", 2),
        ("tcp", signal.SIGKILL, "its process has died", 1),
        ("tcp", signal.SIGSTOP, "it has been silent for 5 s", 3),
    ],
)
def test_a_lost_rank_is_named_and_the_run_goes_on_on_other_ranks(
    herds, slow_values, tmp_path, transport, how, why, ranks_after
):
    options = ["--checkpoint-seconds", "0.2", "--rank-timeout-seconds", "5"]
    command = [*mpirun(3, transport), "run", herds / "bed/slow.json", "--out", tmp_path, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as launcher:
        eventually(lambda: list(tmp_path.glob("checkpoint-*.herdstep")))
        os.kill(process_of_rank(launcher, 2), how)
        _, said = launcher.communicate(timeout=120)
    assert launcher.returncode != 0 and f"error: rank 2 was lost: {why}" in said, said
    assert not list(tmp_path.glob("*.csv"))

    run(mpirun(ranks_after, transport), herds / "bed", tmp_path, request="slow.json").check_returncode()
    assert json.loads((tmp_path / "report.json").read_text())["resumed"]
    assert largest_difference(column(tmp_path / "breeding-values.csv", "ebv"), slow_values) < 1e-4
    assert not list(tmp_path.glob("checkpoint-*"))


@contextlib.contextmanager
def worker(ranks, folder, **settings):
    command = [*mpirun(ranks), "worker", "--data-dir", folder / "worker"]
    database = f"postgres://herdstep@localhost/postgres?host={folder}/data/postgres"
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "DATABASE_URL": database} | settings
    with (folder / "worker.log").open("a") as log, subprocess.Popen(command, env=environment, stderr=log) as launcher:
        try:
            yield launcher
        finally:
            launcher.terminate()


def table(service, path, name):
    text = service.get(f"/v1/{path}?format=csv").raise_for_status().text
    return [float(row[name]) for row in csv.DictReader(text.splitlines())]


@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_a_worker_s_ranks_take_jobs_and_outlive_a_cancel_and_a_refusal(herds, tmp_path, kind):
    with contextlib.ExitStack() as stack:
        store = {"HERDSTEP_STORE": str(tmp_path / "files")}
        if kind == "s3":
            store = stack.enter_context(Bucket(f"herd-{uuid.uuid4().hex}")).settings()
        service = stack.enter_context(started("serve", tmp_path / "data", HERDSTEP_WORKERS="0", **store))
        request = service.upload_herd(herds / "blupf90")
        launcher = stack.enter_context(worker(3, tmp_path, **store))

        slow = service.post("/v1/evaluations", json=request | SLOW)
        eventually(lambda: (service.job(slow).get("progress") or {}).get("iteration"))
        service.post(f"/v1/jobs/{slow.json()['job']}/cancel").raise_for_status()
        dense = service.post("/v1/evaluations", json=request | {"method": {"name": "apy"}})
        eventually(lambda: service.job(dense)["state"] == "failed")
        assert "cannot be spread over ranks" in service.job(dense)["error"]["detail"]

        evaluation = service.finish("evaluations", request)
        if kind == "folder":
            maps = [Path(f"/proc/{process_of_rank(launcher, rank)}/maps") for rank in (1, 2)]
            eventually(lambda: not any(".herdstep" in path.read_text() for path in maps))
        found = service.finish("reliabilities", {"evaluation": evaluation, "method": "blended"})
        values = table(service, f"evaluations/{evaluation}/breeding-values", "ebv")
        assert values == column(herds / "plain/breeding-values.csv", "ebv")
        reliabilities = table(service, f"reliabilities/{found}/values", "reliability")
        assert reliabilities == column(herds / "plain/reliabilities.csv", "reliability")

        os.kill(process_of_rank(launcher, 0), signal.SIGTERM)
        assert launcher.wait(timeout=60) == 0


def test_a_job_that_loses_a_rank_resumes_with_the_memory_of_all_the_next_worker_s(herds, slow_values, tmp_path):
    store = {"HERDSTEP_STORE": str(tmp_path / "files"), "HERDSTEP_CHECKPOINT_SECONDS": "0.2"}
    with started("serve", tmp_path / "data", HERDSTEP_WORKERS="0", **store) as service:
        accepted = service.post("/v1/evaluations", json=service.upload_herd(herds / "blupf90") | SLOW)
        with worker(3, tmp_path, **store) as launcher:
            eventually(lambda: ((service.job(accepted).get("progress") or {}).get("iteration") or 0) > 150)
            held = [Path(f"/proc/{process_of_rank(launcher, rank)}/maps").read_text() for rank in (1, 2)]
            assert [text.count(".herdstep") for text in held] == [1, 1]
            os.kill(process_of_rank(launcher, 1), signal.SIGKILL)
            assert launcher.wait(timeout=60) != 0
        assert "rank 1 was lost" in service.job(accepted)["last_error"]["detail"]

        too_little = str(0.98 * service.job(accepted)["memory_bytes"] / 1e9)
        with worker(2, tmp_path, HERDSTEP_MEMORY_GB=too_little, **store):
            evaluation = service.wait(accepted)
        assert service.get(f"/v1/evaluations/{evaluation}").json()["resumed"]
        values = table(service, f"evaluations/{evaluation}/breeding-values", "ebv")
        assert largest_difference(values, slow_values) < 1e-4
