"""`spec.pod`."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import pytest

from harness.certificates import issue
from harness.machine import free_port, scratch_folder
from harness.s3 import KEYS
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.usefixtures("bucket")


@pytest.fixture
def token_service(host, namespace, tmp_path):
    """Stands in for AWS STS: gives the store's keys for a token that the API server vouches for."""
    authority, users = issue(tmp_path, "authority"), []
    own = issue(tmp_path, host, authority, f"IP:{host}").stem

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            [token] = parse_qs(urlparse(self.path).query)["WebIdentityToken"]
            review = {"apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview"}
            review["spec"] = {"token": token, "audiences": ["sts.amazonaws.com"]}
            review = namespace.kubectl("create", "-f-", "-ojson", stdin=json.dumps(review))
            users.append(json.loads(review)["status"]["user"]["username"])
            body = """<Response><AssumeRoleWithWebIdentityResult><Credentials>
                <AccessKeyId>{}</AccessKeyId><SecretAccessKey>{}</SecretAccessKey>
                <SessionToken></SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration>
                </Credentials></AssumeRoleWithWebIdentityResult></Response>""".format(
                *KEYS.values()
            )
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(own.with_suffix(".crt"), own.with_suffix(".key"))
    with HTTPServer((host, 0), Handler) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"https://{host}:{server.server_port}", authority.certificate, users
        server.shutdown()


def test_driver_and_executor_reach_the_store_by_their_workload_identity(
    db, project, namespace, token_service
):
    url, authority, users = token_service
    make_events(db, 100)
    namespace.kubectl("create", "serviceaccount", "lake")
    namespace.kubectl("create", "configmap", "trust", f"--from-literal=ca.crt={authority}")
    token = {"serviceAccountToken": {"audience": "sts.amazonaws.com", "path": "token"}}
    variables = {
        "AWS_ROLE_ARN": "arn:aws:iam::000000000000:role/lake",
        "AWS_WEB_IDENTITY_TOKEN_FILE": "/var/run/aws/token",
        "AWS_ENDPOINT_URL_STS": url,
        "SSL_CERT_FILE": "/var/run/aws/ca.crt",
        # Should the rest be passed over, the client must not turn to a cloud's own address.
        "AWS_METADATA_ENDPOINT": f"http://127.0.0.1:{free_port()}",
    }
    project.spec["pod"] = {
        "serviceAccountName": "lake",
        "labels": {"team": "data"},
        "annotations": {"example.com/note": "kept"},
        "nodeSelector": {"kubernetes.io/os": "linux"},
        "env": [{"name": name, "value": value} for name, value in variables.items()],
        "volumes": [
            {"name": "aws", "projected": {"sources": [token, {"configMap": {"name": "trust"}}]}}
        ],
        "volumeMounts": [{"name": "aws", "mountPath": "/var/run/aws"}],
        "scratchSize": "100Mi",
    }
    project.spec["executors"] |= {"instances": 1, "cores": "200m"}
    del project.storage["secretRef"], project.secrets["lake"]
    namespace.apply(*project.documents())
    status = namespace.ending()
    assert status["phase"] == "Complete" and "warnings" not in status
    assert len(users) >= 2 and set(users) == {f"system:serviceaccount:{namespace.name}:lake"}
    assert namespace.get("pods", "--selector=team=data")
    assert_same_events(db, project.lake)


def test_a_lake_can_be_a_folder_on_a_volume(db, project, namespace):
    make_events(db, 100)
    with scratch_folder() as folder:
        folder.chmod(0o777)
        size = {"accessModes": ["ReadWriteOnce"], "storageClassName": namespace.name}
        volume = size | {"capacity": {"storage": "1Gi"}, "hostPath": {"path": str(folder)}}
        claim = size | {"resources": {"requests": {"storage": "1Gi"}}, "volumeName": namespace.name}
        named = {"apiVersion": "v1", "metadata": {"name": namespace.name}}
        project.spec["storage"] = {"url": "/mnt/lake"}
        project.spec["pod"] = {
            "volumes": [
                {"name": "lake", "persistentVolumeClaim": {"claimName": namespace.name}},
                {"name": "scratch", "emptyDir": {"sizeLimit": "10Mi"}},
            ],
            "volumeMounts": [{"name": "lake", "mountPath": "/mnt"}],
        }
        namespace.apply(
            named | {"kind": "PersistentVolume", "spec": volume},
            named | {"kind": "PersistentVolumeClaim", "spec": claim},
            *project.documents(),
        )
        status = namespace.ending()
        namespace.kubectl("delete", "persistentvolume", namespace.name, "--wait=false")
        assert status["phase"] == "Complete"
        project.lake.root = folder / "lake"
        assert_same_events(db, project.lake)
