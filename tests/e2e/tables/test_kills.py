"""SIGKILL in a merge."""

import signal
import time
from collections import Counter

import pytest

from harness.changes import Changes
from harness.machine import IS_SLOW, wait_for
from harness.tables import by_id, data_files, delta_rows

pytestmark = pytest.mark.on("sqlite")


def kill_at_a_seeded_instant(changes):
    """Soon after a chosen record of the ledger's, so that the short commit gets its share."""
    project, random = changes.project, changes.random
    after = random.choice(["claimed", "gathered", "rewritten", "proposed", "proposed", "landed"])
    pause = random.random() ** 2 * (0.01 if after in ["proposed", "landed"] else 0.05)
    ledger = project.lake.root / "_lakelift/ledger/raw"
    known = set(ledger.glob("*.json"))

    def has_come():
        for path in set(ledger.glob("*.json")) - known:
            known.add(path)
            try:
                if f'"kind":"{after}"' in path.read_text():
                    return True
            except FileNotFoundError:
                return True
        return not running.is_alive()

    running = project.start()
    wait_for(after, has_come, every=0.0005)
    time.sleep(pause)
    return running.kill().code == -signal.SIGKILL


@pytest.mark.long
def test_a_killed_merge_shows_the_old_or_the_new_and_is_applied_once(project, kind, table_spark):
    changes = Changes(project, 5, targetFileSize="64Ki", compactAfter=20, **kind)
    changes.add_random(2000)
    changes.run()
    kills, rounds, seen = 0, 0, Counter()
    while kills < (50 if IS_SLOW else 20):
        old, rounds = dict(changes.rows), rounds + 1
        if rounds % 3:
            changes.add_edits(30)
        else:
            changes.add_random(40, 20, 10)
        # A run that resumes is killed too.
        for _ in range(2):
            before = project.lake.contents().keys()
            kills += kill_at_a_seeded_instant(changes)
            if project.lake.contents().keys() == before:
                seen["untouched"] += 1
                continue
            is_delta = kind["format"] == "delta"
            read = delta_rows(changes.table) if is_delta else None
            rows = by_id(read or table_spark.read(changes.table))
            assert rows in [old, changes.rows]
            seen["old" if rows == old else "new"] += 1
        assert changes.run()["rows"] == len(changes.rows)
    assert len(seen) == 3, seen
    assert by_id(table_spark.read(changes.table)) == changes.rows
    operations = Counter(own["operation"] for own in changes.versions())
    assert operations["MERGE"] + operations["UPSERT"] == rounds + 1
    project.output["retention"] = "0s"
    assert changes.run()["files"] == len(data_files(changes.table))
    assert not [
        own for own in project.lake.strays() if own.startswith(("_lakelift/st", "_lakelift/ch"))
    ]


@pytest.mark.parametrize("form", ["parquet", "delta", "hudi"])
def test_a_killed_append_adds_each_row_once(project, store, form):
    changes = Changes(project, 6)
    project.output.clear()
    project.output |= {"format": form, "mode": "append"}
    for _ in range(8):
        changes.add_random(50)
        kill_at_a_seeded_instant(changes)
        # More may arrive before the next run.
        if changes.random.random() < 0.5:
            changes.add_random(5)
        assert changes.run()["rows"] == len(changes.rows)
    assert changes.notes() == changes.expected_notes()
