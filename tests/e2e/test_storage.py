"""Files, their sizes, and stores that misbehave."""

import json
import os
import random
import subprocess

import pyarrow.parquet
import pytest

from harness.machine import free_port, small_disk
from harness.proxy import CUT, PASS, proxy
from harness.samples import assert_same_events, make_events

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")


def test_five_sessions_over_a_hundred_small_ranges_give_one_file(db, project, any_store):
    make_events(db, 50_000)
    project.connection["maxSessions"] = 5
    project.dump |= {"chunkRows": 500, "tables": [{"name": "events", "splitBy": ["id"]}]}
    assert project.run().step["files"] == 1
    [unit] = project.lake.records()[-1]["version"]["units"]
    assert len(unit["covers"]["ranges"]) == 100
    [file] = project.lake.files("raw/events")
    assert 1 < pyarrow.parquet.ParquetFile(file).num_row_groups <= 10
    assert_same_events(db, project.lake)


@pytest.mark.parametrize("sessions", [1, 8])
@pytest.mark.parametrize("table", ["events", "unsplittable"])
def test_files_are_near_the_target_size(db, project, sessions, table):
    make_events(db, 200_000)
    db.sql("CREATE VIEW unsplittable AS SELECT * FROM events")
    project.connection["maxSessions"] = sessions
    project.dump["tables"] = [{"name": table}]
    project.output["targetFileSize"] = "1Mi"
    assert project.run().step["rowsWritten"] == 200_000
    last, *others = sorted(
        file.stat().st_size / 2**20 for file in project.lake.files(f"raw/{table}")
    )
    assert len(others) >= 5 and 0.85 < others[0] and others[-1] < 1.2, others
    assert_same_events(db, project.lake, table)


@pytest.mark.parametrize("codec", ["snappy", "zstd", "gzip", "lz4", "none"])
def test_every_codec_is_read_by_duckdb_and_spark(db, project, spark, codec):
    make_events(db, 1000)
    project.output["compression"] = codec
    assert project.run().step["files"] == 1
    [file] = project.lake.files("raw/events")
    used = pyarrow.parquet.ParquetFile(file).metadata.row_group(0).column(0).compression
    assert used.startswith({"none": "UNCOMPRESSED"}.get(codec, codec.upper()))
    assert_same_events(db, project.lake)
    rows = spark.read.parquet(str(file.parent)).orderBy("id").collect()
    assert [tuple(row) for row in rows] == db.sql("SELECT * FROM events ORDER BY id")


def test_data_goes_to_s3_once_in_parts_and_is_never_copied(db, project, bucket):
    make_events(db, 500_000)
    with proxy(bucket.port) as relay:
        project.storage["options"]["endpoint"] = f"http://127.0.0.1:{relay.port}"
        report = project.run().step
    assert report["bytes"] > 2 * 8 * 2**20 and b"partNumber=3" in relay.sent
    assert (
        len(relay.sent) < report["bytes"] * 1.01 and b"x-amz-copy-source" not in relay.sent.lower()
    )
    assert_same_events(db, project.lake)


def test_cut_requests_and_lost_answers_change_nothing(db, project, bucket):
    make_events(db, 30_000)
    project.output["targetFileSize"] = "64Ki"
    seeded, cuts = random.Random(1), []
    with proxy(bucket.port) as relay:
        relay.rule = lambda *_: (cuts.append(1) or CUT) if seeded.random() < 0.03 else PASS
        project.storage["options"]["endpoint"] = f"http://127.0.0.1:{relay.port}"
        assert project.run().step["outcome"] == "published"
        relay.rule = lambda *_: PASS
        assert project.run().step["outcome"] == "upToDate"
    assert cuts and project.lake.strays() == []
    assert_same_events(db, project.lake)


def abort(bucket, key):
    [upload] = [upload for upload in bucket.unfinished_uploads() if upload["Key"] == f"lake/{key}"]
    bucket.client().abort_multipart_upload(
        Bucket=bucket.name, Key=upload["Key"], UploadId=upload["UploadId"]
    )


def test_a_staged_file_that_a_lifecycle_rule_removed_is_made_again(db, project, bucket):
    make_events(db, 40_000)
    project.output["targetFileSize"] = "64Ki"
    project.connection["maxRowsPerSecond"] = 20_000
    project.run_until_finished(3).kill()
    lost, *kept = sorted(project.lake.finished())
    abort(bucket, lost)
    assert "1 staged files have vanished" in project.run().step["warnings"][0]
    assert set(kept) <= project.lake.published()
    assert_same_events(db, project.lake)


def test_a_swap_that_cannot_be_finished_is_undone(db, project, bucket):
    make_events(db, 10_000)
    project.output["targetFileSize"] = "64Ki"
    assert project.run().step["files"] > 2
    before, pending = project.lake.contents(), [True]

    def lose_a_file_at_the_commit(block, *_):
        if b'"kind":"committed"' in block and pending and pending.pop():
            abort(bucket, min(project.lake.finished()))
        return PASS

    with proxy(bucket.port) as relay:
        relay.rule = lose_a_file_at_the_commit
        project.storage["options"]["endpoint"] = f"http://127.0.0.1:{relay.port}"
        assert "the last version stays" in project.run("--again").failure("StorageUnavailable")
        assert project.lake.contents() == before
        assert project.run().step["outcome"] == "published" and project.lake.strays() == []
    assert_same_events(db, project.lake)


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        (
            lambda p: p.secrets["lake"].update(AWS_SECRET_ACCESS_KEY="wrong-key"),
            "StorageRefused",
            "SignatureDoesNotMatch",
        ),
        (
            lambda p: p.secrets["lake"].update(AWS_ACCESS_KEY_ID="wrong-key"),
            "StorageRefused",
            "storage.secretRef",
        ),
        (
            lambda p: p.storage.update(url="s3://no-such-bucket/x"),
            "StorageRefused",
            "Create the bucket",
        ),
        (lambda p: p.secrets.update(lake={"accessKey": "x"}), "InvalidSecret", "AWS_ACCESS_KEY_ID"),
        (
            lambda p: p.storage["options"].update(endpoint="s3.example"),
            "InvalidSpec",
            "must look like",
        ),
        (
            lambda p: p.storage["options"].update(endpoint=f"http://127.0.0.1:{free_port()}"),
            "StorageUnavailable",
            "Connection refused",
        ),
    ],
)
def test_a_store_that_refuses_gives_one_clear_error(db, project, bucket, change, reason, words):
    make_events(db, 10)
    assert project.run().step["files"] == 1
    before = project.lake.contents()
    change(project)
    ended = project.run("--again")
    assert words in ended.failure(reason) and len(ended.lines) == 1
    assert "wrong-key" not in ended.errors and "test-" not in ended.errors
    assert project.lake.contents() == before


def test_someone_elses_objects_are_refused_and_left_alone(db, project, bucket):
    make_events(db, 10)
    bucket.client().put_object(Bucket=bucket.name, Key="lake/raw/events/theirs.parquet", Body=b"x")
    assert "raw/events/theirs.parquet" in project.run().failure("ForeignFiles")
    assert list(project.lake.contents().values()) == [b"x"]


@needs_root
def test_a_full_disk_keeps_the_last_version_and_the_finished_files(db, project, store):
    make_events(db, 40_000)
    project.output["targetFileSize"] = "64Ki"
    disk = project.lake.bucket.folder if project.lake.bucket else project.lake.root
    with small_disk(disk, "2800k"):
        assert project.run().step["bytes"] > 1_400_000
        before = project.lake.contents()
        assert "Make room" in project.run("--again").failure("StorageFull")
        assert project.lake.contents() == before

        subprocess.run(["mount", "-o", "remount,size=20m", disk], check=True)
        assert project.run().step["rowsReused"] > 0
        assert_same_events(db, project.lake)


def test_the_run_record_adds_up_and_nothing_stored_holds_a_secret(db, project, bucket):
    make_events(db, 1000)
    ended = project.run()
    [path] = (project.lake.root / "_lakelift/runs/raw").iterdir()
    record = json.loads(path.read_text())
    assert record["formatVersion"] == 1 and record["rowsRead"] == 1000
    assert record["rowsWritten"] + record["rowsSetAside"] + record["rowsDropped"] == 1000
    stored = b"".join(project.lake.contents("_lakelift").values()).decode()
    for secret in [db.secret["password"], *project.secrets["lake"].values()]:
        assert secret not in stored + ended.errors + json.dumps(ended.json)


@pytest.mark.parametrize("codec", ["snappy", "zstd"])
def test_readers_that_skip_by_statistics_skip_nothing_that_they_need(db, project, spark, codec):
    db.sql("""CREATE TABLE t AS SELECT i AS id, i / 9000 AS phase, NULL::text AS nothing,
        CASE WHEN i > 45000 THEN -i / 100.0 END::numeric(9,2) AS late,
        repeat('한', 30) || lpad(i::text, 6, '0') AS long FROM generate_series(1, 70000) i""")
    project.output["compression"] = codec
    assert project.run().step["files"] == 1
    frame = spark.read.parquet(str(project.lake.root / "raw/t"))
    filters = [
        "id = 40001",
        "phase = 7",
        "late IS NULL",
        "late < -699.99",
        "nothing IS NULL",
        f"long > '{'한' * 30}069990'",
    ]
    for condition in filters:
        expected = db.sql(f"SELECT count(*), sum(id) FROM t WHERE {condition}")
        assert (
            project.lake.duckdb("raw/t", f"SELECT count(*), sum(id) FROM t WHERE {condition}")
            == expected
        )
        assert [tuple(frame.where(condition).selectExpr("count(*)", "sum(id)").first())] == expected
