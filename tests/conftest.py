import pytest

from harness import lake, postgres, s3
from harness.machine import LOOPBACK
from harness.project import Project


@pytest.fixture(scope="session")
def host():
    """Where the servers listen."""
    return LOOPBACK


@pytest.fixture(scope="session")
def postgres15(host):
    with postgres.postgres(15, host) as server:
        yield server


@pytest.fixture(scope="session")
def s3_server(host):
    with s3.s3(host) as server:
        yield server


@pytest.fixture(scope="session")
def spark():
    with lake.spark() as session:
        yield session


@pytest.fixture
def db(postgres15):
    with postgres15.database() as database:
        yield database


@pytest.fixture
def bucket(s3_server):
    return s3_server.bucket()


@pytest.fixture
def project(tmp_path, db, request):
    """Dumps `db`: to S3 if the test asks for `bucket` or is given the store `s3`."""
    store = request.getfixturevalue("store") if "store" in request.fixturenames else None
    on_s3 = store == "s3" or "bucket" in request.fixturenames
    project = Project(tmp_path, db, request.getfixturevalue("bucket") if on_s3 else None)
    yield project
    project.close()


@pytest.fixture(params=["folder", "s3"])
def store(request):
    return request.param
