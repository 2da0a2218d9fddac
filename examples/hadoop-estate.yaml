# A database goes to HDFS under five sessions. Its orders are joined and nested, written as Parquet and
# as Thrift records, registered in Hive, and loaded into Cassandra.
#
#   kubectl create configmap hadoop --from-file=core-site.xml --from-file=hdfs-site.xml --from-file=krb5.conf
#   kubectl create secret generic hdfs --from-literal principal=etl@EXAMPLE.COM --from-file=keytab=etl.keytab
#   kubectl create secret generic shop-db --from-literal username=... --from-literal password=...
#   kubectl create secret generic cassandra --from-literal username=... --from-literal password=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: shop-idl
data:
  shop.thrift: |
    namespace java com.example.shop

    enum Status { OPEN = 1, PAID = 2, SHIPPED = 3 }

    struct Line {
      1: required i32 lineNo
      2: optional string title
      3: optional string price
    }

    struct Order {
      1: required i64 id
      2: optional string region
      3: optional Status status
      4: optional list<Line> lines
    }
---
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: shop
spec:
  connections:
    - {name: shop, url: "postgres://db.example.com/shop", secretRef: {name: shop-db}, maxSessions: 5}
    - {name: serving, url: "cassandra://cassandra.example.com", secretRef: {name: cassandra}}
  storage:
    url: hdfs://nameservice1/lake/shop
    configMapRef: {name: hadoop}
    secretRef: {name: hdfs}
  catalog: {url: "thrift://metastore.example.com:9083", database: shop}
  steps:
    - name: raw
      dump: {connection: shop}

    - name: lines
      sql: |
        SELECT l.order_id, l.line_no, p.title, l.price
        FROM raw.order_lines l JOIN raw.products p ON p.id = l.product_id

    - name: orders
      nest:
        parent: raw.orders
        key: [id]
        children:
          - {from: lines, as: lines, key: [order_id], orderBy: [line_no], orphans: fail}
      output: {partitionBy: [region]}

    - name: records
      sql: SELECT * FROM orders
      output:
        format: sequenceFile
        key: [id]
        thrift: {configMapRef: {name: shop-idl}, file: shop.thrift, struct: Order, protocol: compact}

    - name: serve
      load: {from: orders, connection: serving, table: shop.orders, key: [id]}
