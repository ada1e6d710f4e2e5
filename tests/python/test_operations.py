"""A store that really is full, and the compose file's proxy."""

import contextlib
import errno
import os
import re
import shutil
import socket
import subprocess

import httpx
import pytest
import yaml
from conftest import KEY, PROJECT, Service, eventually, started


@pytest.fixture
def small_disk(tmp_path):
    as_root = [] if os.geteuid() == 0 else ["sudo"]
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run([*as_root, "mount", "-t", "tmpfs", "-o", "size=8m,mode=777", "tmpfs", disk], check=True)
    yield disk
    subprocess.run([*as_root, "umount", disk], check=True)


def fill(disk, leaving):
    with open(disk / "ballast", "wb", buffering=0) as ballast:
        with pytest.raises(OSError) as full:
            while True:
                ballast.write(bytes(1 << 16))
        assert full.value.errno == errno.ENOSPC
        ballast.truncate(ballast.tell() - leaving)


def test_a_full_store_is_named_keeps_nothing_half_written_and_recovers(small_disk, herd, tmp_path):
    store = small_disk / "store"
    with started("serve", tmp_path / "data", HERDSTEP_STORE=str(store)) as service:
        request = service.upload_herd(herd)
        published = service.finish("evaluations", request)
        service.put("/v1/releases/r", json={"evaluation": published}).raise_for_status()
        files = sorted(store.iterdir())
        datasets = service.get("/v1/datasets").json()
        fill(small_disk, leaving=100_000)

        upload = service.upload("genotypes", herd / "genotypes.txt")
        assert (upload.status_code, upload.json()["code"]) == (507, "storage_full")

        # The first fails on its first file. The second has stored its small ones by then.
        for collection, body in [
            ("evaluations", request | {"method": {"name": "ssgblup"}}),
            ("evaluations", request | {"solver": {"tolerance": 1e-4}}),
            ("reliabilities", {"evaluation": published}),
        ]:
            job = service.post(f"/v1/{collection}", json=body).raise_for_status().json()["job"]
            job = service.get(f"/v1/jobs/{job}?wait=100").json()
            assert (job["state"], job["attempt"], job["error"]["code"]) == ("failed", 1, "storage_full")
            eventually(lambda: sorted(store.iterdir()) == files)

        assert service.get("/v1/datasets").json() == datasets
        service.post("/v1/releases/r/predictions", content=(herd / "calf.json").read_bytes()).raise_for_status()

        (small_disk / "ballast").unlink()
        service.finish("evaluations", service.upload_herd(herd))


def test_only_the_proxy_of_the_compose_file_has_a_port():
    services = yaml.safe_load((PROJECT / "docker-compose.yml").read_text())["services"]
    assert services["api"]["deploy"]["replicas"] == 2
    assert {name: own["ports"] for name, own in services.items() if "ports" in own} == {
        "proxy": ["127.0.0.1:8080:8080"]
    }
    assert all((PROJECT / volume.split(":")[0]).is_file() for volume in services["proxy"]["volumes"])


@contextlib.contextmanager
def proxy_before(service, folder):
    """Debian's nginx with the compose file's settings, but for the two addresses and the resolver."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    site = (PROJECT / "config/proxy.conf").read_text()
    site = site.replace("listen 8080", f"listen {address}").replace("http://api:8080", service.url)
    site = re.sub(r"resolver .*;", "", site)
    temporary = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    settings = folder / "nginx.conf"
    settings.write_text(f"daemon off; pid {folder}/pid; events {{}} http {{ access_log off; {temporary}\n{site} }}")

    def answers():
        with contextlib.suppress(httpx.ConnectError):
            return client.get("/readyz").is_success

    nginx = shutil.which("nginx") or "/usr/sbin/nginx"
    with subprocess.Popen([nginx, "-c", settings, "-e", "stderr"]) as process, Service(f"http://{address}") as client:
        try:
            eventually(answers)
            yield client
        finally:
            process.terminate()


def test_the_proxy_passes_large_uploads_events_and_the_console_s_forms(service, herd, tmp_path):
    with proxy_before(service, tmp_path) as proxied:
        assert (herd / "genotypes.txt").stat().st_size > 2**20
        job = proxied.post("/v1/evaluations", json=proxied.upload_herd(herd)).json()["job"]
        assert '"state":"succeeded"' in proxied.get(f"/v1/jobs/{job}/events").text

        signed_in = proxied.post("/sign-in", data={"key": KEY}, headers={"Origin": proxied.url})
        assert signed_in.status_code == 303
