"""Glue and Lake Formation as moto plays them, behind a check of each request against AWS's own
definition of its API, which botocore ships."""

import io
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import boto3
import botocore.session
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.validate import ParamValidator
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from .machine import LOOPBACK
from .s3 import KEYS

REGION = "eu-west-1"


@dataclass
class Aws:
    endpoint: str = ""
    # The names of Lakelift's calls, and whatever AWS would have refused in them.
    calls: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    # The status and name of an error to answer with.
    failing: tuple[int, str] | None = None

    def client(self, service: str) -> Any:
        keys = {name.lower(): value for name, value in KEYS.items()}
        return boto3.client(
            service, REGION, endpoint_url=self.endpoint, config=Config(proxies={}), **keys
        )

    def check(self, service: str, request: Request) -> None:
        model = botocore.session.get_session().get_service_model(service)
        prefix, _, action = request.headers.get("x-amz-target", f".{request.path[1:]}").partition(
            "."
        )
        operation, body = model.operation_model(action), json.loads(request.data)
        self.calls.append(action)
        report = ParamValidator().validate(body, operation.input_shape)
        self.faults += [report.generate_report()] if report.has_errors() else []
        self.faults += too_long(body, operation.input_shape)
        kind = (
            f"application/x-amz-json-{model.metadata['jsonVersion']}"
            if prefix
            else "application/json"
        )
        expected = (
            operation.http["requestUri"],
            model.metadata.get("targetPrefix", ""),
            kind,
            signature(model.signing_name, request),
        )
        given = (
            request.path,
            prefix,
            request.content_type,
            request.headers["authorization"].rpartition("=")[2],
        )
        self.faults += [f"{action}: {given} is not {expected}"] if given != expected else []


def too_long(value: Any, shape: Any) -> list[str]:
    """botocore checks least lengths only."""
    faults = (
        [shape.name]
        if shape.type_name in ("list", "string") and len(value) > shape.metadata.get("max", 1e9)
        else []
    )
    if shape.type_name == "list":
        return faults + [fault for own in value for fault in too_long(own, shape.member)]
    if shape.type_name == "structure":
        return [fault for name in value for fault in too_long(value[name], shape.members[name])]
    return faults


def signature(service: str, request: Request) -> str:
    names = request.headers["authorization"].split("SignedHeaders=")[1].split(",")[0].split(";")
    own = AWSRequest(
        "POST", request.url, {name: request.headers[name] for name in names}, request.data
    )
    own.context["timestamp"] = request.headers["x-amz-date"]
    signer = SigV4Auth(Credentials(*KEYS.values()), service, REGION)
    return signer.signature(signer.string_to_sign(own, signer.canonical_request(own)), own)


@contextmanager
def aws() -> Iterator[Aws]:
    services, own = (
        {"glue": create_backend_app("glue"), "lakeformation": create_backend_app("lakeformation")},
        Aws(),
    )

    def answer(environment: dict[str, Any], respond: Any) -> Any:
        request = Request(environment)
        service = request.headers["authorization"].split("/")[3]
        environment["wsgi.input"] = io.BytesIO(request.data)
        if "Boto" not in request.headers.get("user-agent", ""):
            own.check(service, request)
            if own.failing:
                body = json.dumps({"__type": own.failing[1], "Message": "Not now"})
                return Response(body, own.failing[0])(environment, respond)
        return services[service](environment, respond)

    server = make_server(LOOPBACK, 0, answer, threaded=True)
    own.endpoint = f"http://{LOOPBACK}:{server.port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield own
    finally:
        server.shutdown()
