# Keeps a Delta table of each of a database's tables current, each night.
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: nightly
spec:
  schedule: {cron: "0 2 * * *", immediate: true}
  connections:
    - {name: shop, url: "postgres://db.example.com/shop", secretRef: {name: shop-db}}
  storage: {url: "s3://lake/shop", secretRef: {name: lake}}
  steps:
    - name: raw
      dump:
        connection: shop
        tables:
          # Read from the last run's mark on, and merged by the primary key.
          - {name: orders, cursor: updated_at, lookBack: 15m}
          # The others are small, and are replaced.
          - {name: "*"}
      output: {format: delta}
