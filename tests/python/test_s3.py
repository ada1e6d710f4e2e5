"""A service and a worker that share nothing but PostgreSQL and an S3 server."""

import json

import boto3
from conftest import started
from moto.server import ThreadedMotoServer


def test_a_worker_and_a_replica_share_files_through_s3(herd, tmp_path):
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    s3 = boto3.client("s3", "us-east-1", endpoint_url=endpoint, aws_access_key_id="id", aws_secret_access_key="secret")
    s3.create_bucket(Bucket="herd")
    # With keys given, no client looks for credentials anywhere else.
    store = {
        "HERDSTEP_STORE": "s3://herd/files",
        "AWS_ENDPOINT": endpoint,
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "id",
        "AWS_SECRET_ACCESS_KEY": "secret",
    }
    shared = store | {"DATABASE_URL": f"postgres://herdstep@localhost/postgres?host={tmp_path}/first/postgres"}
    try:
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
        assert s3.list_objects_v2(Bucket="herd", Prefix="files/")["KeyCount"] >= 6
        assert not list(tmp_path.rglob("*.herdstep"))
    finally:
        server.stop()
