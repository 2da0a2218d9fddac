"""The example of change rows, as the manual goes through it."""

import pytest
import yaml

from harness.machine import PROJECT
from harness.tables import delta_rows


@pytest.mark.on("sqlite")
def test_change_rows_are_applied_a_customer_is_erased_and_a_load_is_undone(project):
    project.spec = yaml.safe_load((PROJECT / "examples/change-rows.yaml").read_text())["spec"]
    changes, erasures = project.folder / "input/changes", project.folder / "input/erasures.csv"
    changes.mkdir(parents=True)
    erasures.write_text("id\n")

    def names_after(name, *lines):
        if lines:
            (changes / name).write_text("".join(f"{line},x@example.com\n" for line in lines))
        assert project.run().step["outcome"] == "published"
        return {row["id"]: row["name"] for row in delta_rows(project.lake.root / "customers")}

    first = [f"I,2026-03-01 10:00:00.000000,{key},name {key}" for key in [1, 2, 3]]
    assert names_after("LOAD00000001.csv", *first) == {1: "name 1", 2: "name 2", 3: "name 3"}
    later = ["U,2026-03-02 09:00:00.000002,1,new", "U,2026-03-02 09:00:00.000001,1,older"]
    later.append("D,2026-03-02 09:00:01.000000,2,name 2")
    assert names_after("20260302-090005.csv", *later) == {1: "new", 3: "name 3"}

    erasures.write_text("id\n3\n")
    assert names_after("20260303-090005.csv", "U,2026-03-03 09:00:00.000000,3,back") == {1: "new"}

    assert names_after("20260304-090005.csv", "U,2026-03-04 09:00:00.000000,1,bad") == {1: "bad"}
    [table] = project.run(command="history").json["datasets"]
    good = table["versions"][1]["version"]
    assert project.run("customers", "--to", good, command="rollback").code == 0
    assert names_after("20260304-090005.csv", "I,2026-03-04 09:00:00.000000,4,mended") == {
        1: "new",
        4: "mended",
    }
