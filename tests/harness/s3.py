"""A private S3 server, whose objects are plain files."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

from .certificates import Identity
from .machine import CACHE, LOOPBACK, free_port, is_listening, running, scratch_folder, wait_for

KEYS = {"AWS_ACCESS_KEY_ID": "test-access-key", "AWS_SECRET_ACCESS_KEY": "test-secret-key"}
NUMBERS = itertools.count()


@dataclass
class Bucket:
    name: str
    folder: Path
    host: str
    port: int

    @property
    def endpoint(self) -> str:
        return f"http://{self.host}:{self.port}"

    def client(self) -> Any:
        keys = {name.lower(): value for name, value in KEYS.items()}
        return boto3.client(
            "s3", "us-east-1", endpoint_url=self.endpoint, config=Config(proxies={}), **keys
        )

    def unfinished_uploads(self) -> list[dict[str, Any]]:
        return self.client().list_multipart_uploads(Bucket=self.name).get("Uploads", [])


@dataclass
class S3:
    folder: Path
    host: str
    port: int

    def bucket(self) -> Bucket:
        name = f"bucket{next(NUMBERS)}"
        (self.folder / name).mkdir()
        return Bucket(name, self.folder / name, self.host, self.port)


@contextmanager
def s3(host: str = LOOPBACK, identity: Identity | None = None) -> Iterator[S3]:
    with scratch_folder() as folder:
        server = S3(folder / "buckets", host, free_port(host))
        server.folder.mkdir()
        access, secret = KEYS.values()
        command = [
            CACHE / "cluster/bin/versitygw",
            "--access",
            access,
            "--secret",
            secret,
            "--quiet",
        ]
        if identity:
            command += ["--cert", f"{identity.stem}.crt", "--key", f"{identity.stem}.key"]
        with running(
            [*command, "--port", f"{host}:{server.port}", "posix", server.folder], folder / "log"
        ):
            wait_for("the S3 server", lambda: is_listening(host, server.port))
            yield server
