"""moto's S3 server on loopback, behind a proxy that can refuse, slow down or cut requests."""

import contextlib
import dataclasses
import http.client
import http.server
import threading
import time

import boto3
from moto.server import ThreadedMotoServer


@dataclasses.dataclass
class Refuse:
    status: int
    code: str


@dataclasses.dataclass
class Trickle:
    """Sends the object at the pace that takes so long for the whole of it."""

    seconds: float


@dataclasses.dataclass
class Cut:
    after_bytes: int


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def answer(self, status, headers, body):
        self.send_response(status)
        for name, value in headers:
            if name.lower() not in ("server", "date", "connection"):
                self.send_header(name, value)
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def trickle(self, body, whole_bytes, seconds):
        step = max(1, whole_bytes // 1000)
        for start in range(0, len(body), step):
            self.wfile.write(body[start : start + step])
            time.sleep(seconds * step / whole_bytes)

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.command, self.path)
        if isinstance(fault, Refuse):
            error = f"<Error><Code>{fault.code}</Code></Error>".encode()
            return self.answer(fault.status, [("Content-Length", str(len(error)))], error)

        with contextlib.closing(http.client.HTTPConnection(*self.server.upstream)) as upstream:
            upstream.request(self.command, self.path, body, dict(self.headers))
            answer = upstream.getresponse()
            body = answer.read()
        with contextlib.suppress(ConnectionError):
            if isinstance(fault, Trickle):
                self.answer(answer.status, answer.getheaders(), b"")
                whole_bytes = int(answer.getheader("Content-Range", f"/{len(body)}").split("/")[1])
                self.trickle(body, whole_bytes, fault.seconds)
            else:
                self.answer(answer.status, answer.getheaders(), body[: fault.after_bytes] if fault else body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


class Bucket:
    """`fault` is given each request's method and path, and returns what is to go wrong with it, or None."""

    def __init__(self, name):
        self.name = name
        self.fault = lambda method, path: None

    def __enter__(self):
        self.moto = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
        self.moto.start()
        endpoint = "http://{}:{}".format(*self.moto.get_host_and_port())
        keys = {"aws_access_key_id": "id", "aws_secret_access_key": "secret"}
        self.client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
        self.client.create_bucket(Bucket=self.name)

        self.proxy = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.proxy.upstream = self.moto.get_host_and_port()
        self.proxy.fault = lambda method, path: self.fault(method, path)
        threading.Thread(target=self.proxy.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.proxy.shutdown()
        self.moto.stop()

    def settings(self):
        # With keys given, no client looks for credentials anywhere else.
        return {
            "HERDSTEP_STORE": f"s3://{self.name}/files",
            "AWS_ENDPOINT": f"http://127.0.0.1:{self.proxy.server_port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "id",
            "AWS_SECRET_ACCESS_KEY": "secret",
        }

    def keys(self):
        return {item["Key"] for item in self.client.list_objects_v2(Bucket=self.name).get("Contents", [])}

    def open_uploads(self):
        return self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", [])
