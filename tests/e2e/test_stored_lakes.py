"""What a release stored opens, whole, in this one. Never change an archive: add one for each release."""

import tarfile

import pytest

from harness import stored
from harness.machine import PROJECT
from harness.tables import by_id, delta_rows

ARCHIVES = sorted((PROJECT / "tests/fixtures").glob("lake-*.tar.xz"))
assert ARCHIVES


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_it_is_read_resumed_and_built_on(archive, tmp_path):
    project, db = stored.project_in(tmp_path)
    stored.move_an_order(db, 1)
    with tarfile.open(archive) as opened:
        opened.extractall(tmp_path, filter="data")

    def answer(sql, *flags):
        return project.run(sql, *flags, command="query").json["rows"]

    history = project.run(command="history").json
    outcomes = [step["outcome"] for run in history["runs"] for step in run["steps"]]
    assert sorted(outcomes) == ["published"] * 7 + ["unfinished"]
    assert [len(table["versions"]) for table in history["datasets"]] == [2, 2]
    assert project.run(command="report").code == 0
    assert answer("SELECT region FROM current.orders WHERE id = 1", "--as-of=0") == [["europe"]]
    assert answer("SELECT count(*), max(region) FROM merged") == [["20", "moved"]]
    assert answer("SELECT sum(id), max(region) FROM records") == [["210", "europe"]]
    nested = sum(1 <= order <= 20 for order, _ in stored.LINES)
    assert answer("SELECT sum(cardinality(lines)) FROM nested") == [[str(nested)]]
    assert answer("SELECT count(*) FROM nested_leftover.lines") == [
        [str(len(stored.LINES) - nested)]
    ]

    finished = project.lake.finished("unfinished")
    *others, resumed = project.run().steps.values()
    assert [step["outcome"] for step in others] == ["upToDate"] * 5
    assert 0 < resumed["rowsReused"] < 2000 and finished <= project.lake.published("unfinished")
    assert project.lake.duckdb("unfinished/events", "FROM t ORDER BY id") == stored.EVENTS

    stored.move_an_order(db, 2)
    project.spec["run"] = "later"
    assert project.run().steps["current"]["rowsRead"] <= 2
    assert by_id(delta_rows(project.lake.root / "current/orders"))[2]["region"] == "moved"
    assert answer("SELECT count(*) FROM merged WHERE region = 'moved'") == [["2"]]
    assert project.run(command="verify").json["equal"]
