"""A real S3 server (moto's) on loopback, and the environment that points at it."""

import logging
import os
import uuid
from contextlib import contextmanager
from unittest.mock import patch
from urllib.request import ProxyHandler, Request, build_opener

NAME = "trueup-tests"
# With a key or the region missing, the AWS SDK would ask the cloud's metadata address for it.
SEALED = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_REGION": "us-east-1",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_ENDPOINT_URL": "http://127.0.0.1:0",  # until the server has its port
}


class Server:
    def __init__(self, endpoint):
        self.endpoint = endpoint

    def fresh(self):
        """The URL of a prefix that nothing has used."""
        return f"s3://{NAME}/{uuid.uuid4().hex}"


@contextmanager
def serving():
    """Run a server with one bucket. Child processes inherit the environment that names it."""
    others = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for name in others:
        del os.environ[name]
    os.environ.update(SEALED)
    try:
        from moto.server import ThreadedMotoServer

        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        try:
            endpoint = os.environ["AWS_ENDPOINT_URL"] = (
                f"http://127.0.0.1:{server.get_host_and_port()[1]}"
            )
            with patch.object(logging.getLogger("werkzeug"), "disabled", True):
                create = Request(f"{endpoint}/{NAME}", method="PUT")
                build_opener(ProxyHandler({})).open(create).close()
                yield Server(endpoint)
        finally:
            server.stop()
    finally:
        for name in SEALED:
            os.environ.pop(name, None)
        os.environ.update(others)
