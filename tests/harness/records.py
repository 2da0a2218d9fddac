"""Thrift records, by Apache Thrift's own compiler and library."""

import importlib
import subprocess
import sys
from pathlib import Path
from typing import Any

from thrift.protocol.TBinaryProtocol import TBinaryProtocolFactory
from thrift.protocol.TCompactProtocol import TCompactProtocolFactory
from thrift.TSerialization import deserialize, serialize

PROTOCOLS = {"binary": TBinaryProtocolFactory(), "compact": TCompactProtocolFactory()}


def compiled(file: Path) -> Any:
    """The module of a .thrift file's types."""
    subprocess.run(["thrift", "-r", "--gen", "py", "-out", file.parent, file], check=True)
    sys.path.insert(0, str(file.parent))
    try:
        return importlib.import_module(f"{file.stem}.ttypes")
    finally:
        sys.path.pop(0)


def encoded(record: Any, protocol: str) -> bytearray:
    return bytearray(serialize(record, PROTOCOLS[protocol]))


def decoded(kind: Any, data: bytes, protocol: str) -> Any:
    record = deserialize(kind(), bytes(data), PROTOCOLS[protocol])
    record.validate()
    return record
