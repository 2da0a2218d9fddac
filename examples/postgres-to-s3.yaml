# Copies every table of a PostgreSQL database, at one instant, to Parquet on S3.
#
#   kubectl create secret generic shop-db --from-literal username=... --from-literal password=...
#   kubectl create secret generic lake --from-literal AWS_ACCESS_KEY_ID=... --from-literal AWS_SECRET_ACCESS_KEY=...
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: shop
spec:
  connections:
    - name: shop
      url: postgres://db.example.com/shop
      secretRef: {name: shop-db}
  storage:
    url: s3://lake/shop
    secretRef: {name: lake}
    options:
      endpoint: https://s3.example.com   # leave it out for AWS
      region: us-east-1
  executors: {cores: 500m, memory: 512Mi}
  steps:
    - name: raw
      dump: {connection: shop}
