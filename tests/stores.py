"""Servers on loopback whose requests can be made to fail: moto as S3, and a web server."""

import logging
import socket
import threading
from contextlib import contextmanager

from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

KEY, SECRET = "AKIAKEYOFTHETEST", "hunter2/swordfish+x"
STATUSES = {"SlowDown": 503, "ServiceUnavailable": 503, "InternalError": 500, "AccessDenied": 403, "ExpiredToken": 400}
PASSING = ["ServiceUnavailable", "InternalError", "no answer", "a lost answer"]
"""SlowDown passes too, but s3fs sleeps on it for seconds."""
LASTING = ["AccessDenied", "ExpiredToken"]


class Server:
    """`fault(request)` names what goes wrong with it, if anything. `after(request)` runs before each answer."""

    def __init__(self, application):
        self._application, self._lock = application, threading.Lock()
        self.mend()

    def mend(self):
        self.requests, self.fault, self.after = [], lambda _: None, lambda _: None

    def __call__(self, environ, start_response):
        with self._lock:
            self.requests.append(request := Request(environ))
            if (fault := self.fault(request)) in (None, "a lost answer"):
                response = Response.from_app(self._application, environ, buffered=True)
                self.after(request)
        if fault in STATUSES:
            request.get_data()
            response = Response(f"<Error><Code>{fault}</Code><Message>No.</Message></Error>", STATUSES[fault])
        elif fault:
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            response = Response()
        return response(environ, start_response)

    @contextmanager
    def running(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = make_server("127.0.0.1", 0, self, threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        self.address = f"http://127.0.0.1:{server.server_port}"
        try:
            yield self
        finally:
            server.shutdown()


class S3(Server):
    def __init__(self):
        super().__init__(DomainDispatcherApplication(create_backend_app))
        self._backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._backend.reset()
        self._backend.create_bucket("bucket", "eu-west-1")

    @property
    def options(self):
        """With keys, a region and an endpoint all given, the client has no reason to ask any other address.

        Its own retries are off, so that ours are what is tested.
        """
        client = {
            "client_kwargs": {"region_name": "eu-west-1"},
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        return {"key": KEY, "secret": SECRET, "endpoint_url": self.address, **client}

    def content(self, prefix):
        """By the rest of the key, without a request."""
        keys = self._backend.buckets["bucket"].keys
        return {name.removeprefix(prefix): keys[name].value for name in list(keys) if name.startswith(prefix)}

    def put(self, prefix, content):
        for name, value in content.items():
            self._backend.put_object("bucket", prefix + name, value)


def is_listing(request):
    return "list-type" in request.args


def content_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def laid_out(content, folder):
    for name, value in content.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(value)
    return folder
