"""Spark with Delta's and Hudi's own libraries. It runs in an environment of its own, because Hudi
has no bundle for the newest Spark."""

import os
import sys
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

SETTINGS = {
    "spark.master": "local[2]",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.extraClassPath": f"{Path(sys.prefix) / 'jars'}/*",
    "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension,"
    "org.apache.spark.sql.hudi.HoodieSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": "1",
    "spark.databricks.delta.snapshotPartitions": "1",
}
# Tests read small tables, and would wait longer for compilers than for rows.
QUICK_START = {
    "spark.driver.extraJavaOptions": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.adaptive.enabled": "false",
}


def session(**settings: str) -> SparkSession:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    return SparkSession.builder.config(map={**SETTINGS, **settings}).getOrCreate()


def plain(result: Any) -> Any:
    if isinstance(result, DataFrame):
        return [row.asDict(recursive=True) for row in result.collect()]
    return result


def main() -> None:
    """Evaluates each expression that comes, with the names that come with it."""
    settings = {"spark.driver.memory": "4g"} if "large" in sys.argv else QUICK_START
    if metastore := sys.argv[3]:
        hive = {
            "spark.sql.catalogImplementation": "hive",
            "spark.hadoop.hive.metastore.uris": metastore,
        }
        settings = settings | hive
    peer, spark = Connection(int(sys.argv[1])), session(**settings)
    while request := peer.recv():
        expression, names = request
        try:
            peer.send((plain(eval(expression, {"spark": spark, **names})), None))
        except Exception:
            lines = traceback.format_exc().splitlines()
            peer.send((None, "\n".join(own[:500] for own in lines if not own.startswith("\t"))))
    spark.stop()


if __name__ == "__main__":
    main()
