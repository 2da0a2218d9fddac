"""What is special to HDFS. The tests that take `any_store` run on it too."""

import gzip

import pytest

from harness import hdfs
from harness.java import site_xml
from harness.lake import Lake
from harness.machine import free_port
from harness.samples import assert_same_events, make_events
from harness.tables import by_id

pytestmark = pytest.mark.usefixtures("on_hdfs")


def test_spark_reads_a_file_of_many_parts_and_blocks(db, project, hive_spark):
    make_events(db, 500_000)
    project.storage["options"] = {"dfs.blocksize": "4m", "fs.permissions.umask-mode": "002"}
    assert project.run("--memory=256Mi", "--executors=2").step["bytes"] > 2 * 8 * 2**20
    totals = "SELECT count(*) AS n, sum(id) AS total, max(payload) AS last FROM {}"
    [found] = hive_spark.sql(totals.format(f"parquet.`{project.lake.url}/raw/events`"))
    assert [tuple(found.values())] == db.sql(totals.format("events"))
    stored = project.lake.hdfs.files(f"{project.lake.path}/raw").values()
    assert {(own["blockSize"], own["permission"]) for own in stored} == {(4 << 20, "664")}
    assert project.run(command="verify").json["equal"] and project.lake.strays() == []


def test_inputs_and_odd_partitions_are_read_where_they_are(project, hive_spark):
    lake = project.lake
    for day in ["1", "2"]:
        lake.hdfs.put(
            f"{lake.path}/in/day={day}/a.csv.gz",
            gzip.compress(f"id,word\n{day},a:b {day}%\n".encode()),
        )
    lake.hdfs.put(f"{lake.path}/in/day=2/b.csv.gz._COPYING_", b"half")
    project.config_maps["hadoop"] = {
        "core-site.xml": site_xml({"fs.defaultFS": f"hdfs://{lake.hdfs.address}"})
    }
    project.storage |= {"url": f"hdfs://{lake.path}", "configMapRef": {"name": "hadoop"}}
    project.spec["files"] = [{"name": "given", "url": f"hdfs://{lake.path}/in/", "format": "csv"}]
    project.spec["steps"] = [
        {"name": "out", "sql": "SELECT * FROM given", "output": {"partitionBy": ["word"]}}
    ]
    assert project.run().step["rowsWritten"] == 2
    expected = {n: {"id": n, "day": n, "word": f"a:b {n}%"} for n in [1, 2]}
    assert by_id(hive_spark("spark.read.parquet(url)", url=f"{lake.url}/out")) == expected
    assert project.run().step["outcome"] == "upToDate"


def test_a_delta_table_is_merged_checkpointed_and_read_by_spark(db, project, hive_spark):
    make_events(db, 100)
    project.output |= {"format": "delta", "mode": "merge", "retention": "0s"}
    for version in range(3):
        db.sql(f"UPDATE events SET version = {version} WHERE id % 3 = 0")
        assert project.run("--again").step["outcome"] == "published"
    assert list(project.lake.folder("raw/events/_delta_log").glob("*.checkpoint.parquet"))
    rows = hive_spark("spark.read.format('delta').load(url)", url=f"{project.lake.url}/raw/events")
    assert sorted(tuple(row.values()) for row in rows) == db.sql("SELECT * FROM events ORDER BY id")


def test_a_full_quota_keeps_the_last_version(db, project):
    make_events(db, 1000)
    assert project.run().step["files"] == 1
    before, lake = project.lake.contents(), project.lake
    lake.hdfs.ask("SETQUOTA", lake.path, "PUT", storagespacequota=1000)
    assert "Raise the quota" in project.run("--again").failure("StorageFull")
    assert lake.contents() == before


def test_what_hdfs_refuses_gives_one_clear_error(db, project):
    make_events(db, 10)
    lake = project.lake
    lake.hdfs.put(f"{lake.path}/raw/events/theirs.parquet", b"x")
    assert "raw/events/theirs.parquet" in project.run().failure("ForeignFiles")

    project.secrets["lake"] = {"username": "stranger"}
    project.storage |= {"url": f"hdfs://{lake.hdfs.address}/closed", "secretRef": {"name": "lake"}}
    assert "Permission denied: user=stranger" in project.run().failure("StorageRefused")

    project.storage |= {
        "url": f"hdfs://127.0.0.1:{free_port()}/x",
        "options": {"dfs.client.failover.max.attempts": "1"},
    }
    assert "Connection refused" in project.run().failure("StorageUnavailable")

    project.storage["configMapRef"] = {"name": "hadoop"}
    assert "there is no ConfigMap `hadoop`" in project.run().failure("InvalidSpec")
    project.config_maps["hadoop"] = {"hdfs-site.xml": "<configuration>\n<property></configuration>"}
    message = project.run().failure("InvalidSpec")
    assert "ConfigMap `hadoop`, hdfs-site.xml" in message and "2:11" in message

    project.output["format"] = "hudi"
    assert "cannot reach HDFS" in project.run().failure("InvalidSpec")


@pytest.mark.long
def test_kerberos_and_a_failover_in_the_middle_of_a_dump(db, project, tmp_path):
    make_events(db, 40_000)
    project.output["targetFileSize"] = "64Ki"
    with hdfs.secured() as cluster:
        project.config_maps["hadoop"] = cluster.files
        project.storage |= {"url": "hdfs://estate/lake", "configMapRef": {"name": "hadoop"}}
        project.environment["KRB5CCNAME"] = str(tmp_path / "no-tickets")
        assert "`keytab`" in project.run().failure("StorageRefused")

        project.storage["secretRef"] = {"name": "kerberos"}
        project.environment["LAKELIFT_SECRET_KERBEROS_KEYTAB"] = cluster.keytab
        project.secrets["kerberos"] = {"principal": f"nobody@{hdfs.REALM}"}
        ended = project.run()
        assert "Check `principal` and `keytab`" in ended.failure("StorageRefused")
        assert cluster.keytab not in ended.errors

        project.secrets["kerberos"]["principal"] = f"etl@{hdfs.REALM}"
        assert project.run("--executors=2").step["rowsWritten"] == 40_000
        db.sql("UPDATE events SET version = 1")
        project.connection["maxRowsPerSecond"] = 4000
        running = project.start("--again")
        cluster.hadoop.run("fs.FsShell", "-test", "-d", "/lake/_lakelift/staged")
        assert running.is_alive()
        cluster.name_nodes[0].kill()
        cluster.activate(1)
        # A write whose answer was lost ends the run, and in a cluster the next try resumes it.
        if (ended := running.wait()).code:
            ended.failure("StorageUnavailable")
        assert project.run().step["rowsWritten"] == 40_000
        cluster.fetch("/lake", tmp_path / "fetched")
    assert_same_events(db, Lake(tmp_path / "fetched"))
