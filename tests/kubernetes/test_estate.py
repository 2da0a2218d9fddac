"""The whole story, from pods."""

import pytest

from harness import estate
from harness.java import site_xml
from harness.records import compiled, decoded
from harness.tables import by_id


@pytest.mark.long
def test_the_example_goes_from_a_database_to_hdfs_hive_and_cassandra(
    db, project, on_hdfs, metastore, hive_spark, cassandra, namespace
):
    orders, lake, source, executors = (
        estate.fill(db),
        project.lake,
        project.connection,
        project.spec["executors"],
    )
    keyspace = estate.example("hadoop-estate", project, cassandra)
    project.spec["connections"][0] |= {"url": source["url"], "secretRef": source["secretRef"]}
    service = {
        "dfs.ha.namenodes.nameservice1": "a",
        "dfs.namenode.rpc-address.nameservice1.a": lake.hdfs.address,
    }
    project.config_maps["hadoop"] = {"hdfs-site.xml": site_xml(service)}
    project.secrets["hdfs"] = {"username": "etl"}
    project.spec["storage"]["url"] = f"hdfs://nameservice1{lake.path}"
    project.spec["catalog"] |= {"url": metastore, "location": lake.url}
    project.spec["executors"] = executors
    project.spec["steps"][-1]["executors"] = {"instances": 1, "cores": "100m"}
    namespace.apply(*project.documents())
    status = namespace.status("mig/test", lambda own: "completionTime" in own, 400)
    assert status["phase"] == "Complete", status

    assert by_id(hive_spark.sql("SELECT * FROM shop.orders")) == orders
    assert len(hive_spark.sql("SHOW PARTITIONS shop.orders")) == 2
    assert by_id(cassandra.rows(f"SELECT * FROM {keyspace}.orders")) == orders
    assert {own["owner"] for own in lake.hdfs.files(lake.path).values()} == {"etl"}

    (project.folder / "shop.thrift").write_text(project.config_maps["shop-idl"]["shop.thrift"])
    types = compiled(project.folder / "shop.thrift")
    pairs = hive_spark("spark.sparkContext.sequenceFile(url).collect()", url=f"{lake.url}/records")
    assert len(pairs) == len(orders)
    for key, value in pairs:
        order = orders[key]
        lines = [
            types.Line(own["line_no"], own["title"], str(own["price"])) for own in order["lines"]
        ]
        status = getattr(types.Status, order["status"].upper())
        assert decoded(types.Order, value, "compact") == types.Order(
            key, order["region"], status, lines
        )
