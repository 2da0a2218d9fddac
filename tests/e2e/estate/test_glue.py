"""Glue and Lake Formation, against moto."""

import secrets

import pytest

from harness import glue

pytestmark = [
    pytest.mark.on("sqlite"),
    pytest.mark.usefixtures("bucket"),
    pytest.mark.xdist_group("glue"),
]

DAYS = "SELECT n AS id, 'x' AS email, [{{'a': 1.5}}] AS lines, n AS day {} FROM generate_series({}, {}) t(n)"


@pytest.fixture
def aws(project):
    with glue.aws() as aws:
        endpoints = {"endpoint": aws.endpoint, "lakeFormationEndpoint": aws.endpoint}
        aws.database = f"shop_{secrets.token_hex(4)}"
        project.storage["options"]["region"] = "us-east-1"
        project.spec["catalog"] = {
            "url": "glue://",
            "database": aws.database,
            "options": endpoints | {"region": glue.REGION},
        }
        project.spec["steps"] = [
            {"name": "out", "sql": DAYS.format("", 1, 2), "output": {"partitionBy": ["day"]}}
        ]
        yield aws
    assert aws.calls and aws.faults == []


def test_a_table_and_its_partitions_follow_the_dataset_and_can_be_read_by_name(project, aws):
    client, [step], url = aws.client("glue"), project.spec["steps"], project.storage["url"]
    columns = [("id", "bigint"), ("email", "string"), ("lines", "array<struct<a:decimal(2,1)>>")]
    for more, first, last in [("", 1, 130), (", true AS sold", 40, 150)]:
        step["sql"] = DAYS.format(more, first, last)
        assert project.run().step["outcome"] == "published"
        table = client.get_table(DatabaseName=aws.database, Name="out")["Table"]
        assert table["PartitionKeys"] == [{"Name": "day", "Type": "bigint"}]
        assert table["StorageDescriptor"]["Location"] == f"{url}/out"
        pages = client.get_paginator("get_partitions").paginate(
            DatabaseName=aws.database, TableName="out"
        )
        partitions = [own for page in pages for own in page["Partitions"]]
        found = {own["Values"][0]: own["StorageDescriptor"]["Location"] for own in partitions}
        assert found == {str(day): f"{url}/out/day={day}" for day in range(first, last + 1)}
        for own in [table, *partitions]:
            assert [
                (own["Name"], own["Type"]) for own in own["StorageDescriptor"]["Columns"]
            ] == columns
        columns.append(("sold", "boolean"))

    aws.calls.clear()
    assert project.run().step["outcome"] == "upToDate"
    assert all(call.startswith("Get") for call in aws.calls)

    project.spec["files"] = [{"name": "named", "table": "out"}]
    answer = project.run("SELECT count(*), sum(day) FROM named", command="query").json
    assert answer["rows"] == [["111", str(sum(range(40, 151)))]]


def test_grants_are_given_changed_and_taken_back(project, aws):
    def permissions():
        assert project.run().step
        found = aws.client("lakeformation").list_permissions()["PrincipalResourcePermissions"]
        found = [
            own
            for own in found
            if own["Resource"]["TableWithColumns"]["DatabaseName"] == aws.database
            and own["Permissions"]
        ]
        assert all(own["Permissions"] == ["SELECT"] for own in found)
        chosen = [own["Resource"]["TableWithColumns"] for own in found]
        principals = [own["Principal"]["DataLakePrincipalIdentifier"] for own in found]
        return sorted(
            (who, own.get("ColumnNames") or own["ColumnWildcard"])
            for who, own in zip(principals, chosen, strict=True)
        )

    analyst, auditor = (f"arn:aws:iam::123456789012:role/{name}" for name in ["analyst", "auditor"])
    project.spec["catalog"]["grants"] = grants = [
        {"principal": analyst, "dataset": "out", "columns": ["ID", "day"]},
        {"principal": auditor, "dataset": "out", "excludeColumns": ["email"]},
    ]
    assert permissions() == [
        (analyst, ["id", "day"]),
        (auditor, {"ExcludedColumnNames": ["email"]}),
    ]
    grants[:] = [{"principal": analyst, "dataset": "out", "columns": ["id"]}]
    assert permissions() == [(analyst, ["id"])]
    grants[0]["columns"] = ["emial"]
    assert "`out` has no column `emial`; did you mean `email`?" in project.run().failure(
        "InvalidSpec"
    )
    grants.clear()
    assert permissions() == []


def test_refusals_and_outages_leave_the_data_published(project, aws):
    for failing, reason in [
        ((400, "ThrottlingException"), "CatalogUnavailable"),
        ((400, "AccessDeniedException"), "CatalogRefused"),
    ]:
        aws.failing = failing
        assert f"GetDatabase failed with {failing[1]}: Not now" in project.run().failure(reason)
    assert project.lake.has("out/_SUCCESS")

    aws.failing, client = None, aws.client("glue")
    client.create_database(DatabaseInput={"Name": aws.database})
    client.create_table(
        DatabaseName=aws.database, TableInput={"Name": "out", "Description": "theirs"}
    )
    assert "is not this step's table" in project.run().failure("CatalogRefused")
    assert (
        client.get_table(DatabaseName=aws.database, Name="out")["Table"]["Description"] == "theirs"
    )
    client.delete_table(DatabaseName=aws.database, Name="out")
    assert project.run().step["datasets"][0]["catalogTable"] == f"{aws.database}.out"
