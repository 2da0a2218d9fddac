"""The shop of the example `hadoop-estate.yaml`, and the orders that it should become."""

from decimal import Decimal
from typing import Any

import yaml

from .cassandra import LOGIN, Cassandra
from .database import Database
from .machine import PROJECT
from .project import Project

ORDERS = 3000


def example(name: str, project: Project, cassandra: Cassandra) -> str:
    """Makes it the project's manifest, with a new keyspace, which it gives."""
    *others, migration = yaml.safe_load_all((PROJECT / f"examples/{name}.yaml").read_text())
    spec, keyspace = migration["spec"], cassandra.keyspace()
    project.config_maps |= {own["metadata"]["name"]: own["data"] for own in others}
    [serving] = [own for own in spec["connections"] if own["url"].startswith("cassandra")]
    serving["url"], project.secrets[serving["secretRef"]["name"]] = cassandra.url, dict(LOGIN)
    load = spec["steps"][-1]["load"]
    load["table"] = f"{keyspace}.{load['table'].split('.')[1]}"
    project.spec = spec
    return keyspace


def fill(db: Database) -> dict[int, dict[str, Any]]:
    db.sql(f"""
        CREATE TABLE products AS SELECT i AS id, 'Product ' || i AS title FROM generate_series(0, 49) i;
        CREATE TABLE orders AS SELECT i::bigint AS id, (ARRAY['asia', 'europe'])[i % 2 + 1] AS region,
            (ARRAY['open', 'paid', 'shipped'])[i % 3 + 1] AS status FROM generate_series(1, {ORDERS}) i;
        CREATE TABLE order_lines AS SELECT o.id AS order_id, n AS line_no, (o.id * n % 50)::int AS product_id,
            (n * 1.25)::numeric(9,2) AS price FROM orders o, generate_series(1, (o.id % 4)::int) n""")
    orders = db.sql("SELECT id, region, status FROM orders")
    return {
        key: {
            "id": key,
            "region": region,
            "status": status,
            "lines": [
                {"line_no": n, "title": f"Product {key * n % 50}", "price": Decimal("1.25") * n}
                for n in range(1, key % 4 + 1)
            ],
        }
        for key, region, status in orders
    }
