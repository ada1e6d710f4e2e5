"""Checks that need tools from outside Rust, or the files in ../shared. They run the binary that `make test` built."""

import contextlib
import json
import os
import subprocess
import time
from pathlib import Path

import httpx
import pytest

PROJECT = Path(__file__).resolve().parents[2]
BUILT = PROJECT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/herdstep"
BINARY = os.environ.get("TESTED_BINARY", BUILT)
SHARED = PROJECT.parent / "shared"
KEY = "a-key-for-this-machine-only"


def pytest_configure(config):
    config.addinivalue_line("markers", "shared: needs the files in ../shared, which are not in the repository")


def herdstep(*arguments, **options):
    return subprocess.run([BINARY, *map(str, arguments)], capture_output=True, text=True, **options)


def eventually(holds):
    """Waits for a state of affairs; the limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.05)


class Service(httpx.Client):
    def __init__(self, url):
        super().__init__(base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=600, trust_env=False)
        self.url = url

    def upload(self, kind, *paths):
        return self.post(
            f"/v1/datasets?kind={kind}", files=[("file", (path.name, path.read_bytes())) for path in paths]
        )

    def upload_herd(self, herd):
        def dataset(kind, *names):
            return self.upload(kind, *(herd / name for name in names)).raise_for_status().json()["id"]

        return json.loads((herd / "request.json").read_text()) | {
            "pedigree": dataset("pedigree", "pedigree.csv"),
            "phenotypes": dataset("phenotypes", "phenotypes.csv"),
            "genotypes": [dataset("genotypes", "genotypes.txt", "genotypes.map")],
        }

    def job(self, accepted):
        return self.get(f"/v1/jobs/{accepted.raise_for_status().json()['job']}").json()

    def wait(self, accepted):
        job = self.get(f"/v1/jobs/{accepted.raise_for_status().json()['job']}?wait=500").json()
        assert job["state"] == "succeeded", job
        return job["result"]

    def finish(self, collection, request):
        return self.wait(self.post(f"/v1/{collection}", json=request))


@contextlib.contextmanager
def started(verb, folder, **settings):
    inherited = {name: value for name, value in os.environ.items() if name in ("PATH", "TMPDIR")}
    command = [BINARY, verb, "--data-dir", folder, "--listen", "127.0.0.1:0"]
    environment = inherited | {"HERDSTEP_ADMIN_KEY": KEY, "HERDSTEP_LOG_LEVEL": "warn"} | settings
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            with Service(process.stdout.readline().split()[-1]) as service:
                yield service
        finally:
            process.terminate()


@pytest.fixture
def service(tmp_path):
    with started("serve", tmp_path / "data") as running:
        yield running


@pytest.fixture
def herd(tmp_path):
    size = "--animals 1500 --genotyped 500 --snps 3000 --traits 2 --sire-family 12 --recorded 0.9"
    herdstep("simulate", "--out", tmp_path / "herd", *size.split(), check=True)
    return tmp_path / "herd"
