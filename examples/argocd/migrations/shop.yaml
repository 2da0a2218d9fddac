# Copies a database each night, and is done or stopped by six. The Secrets come from elsewhere.
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: shop
spec:
  schedule: {cron: "0 2 * * *", timeZone: Asia/Seoul, startingDeadline: 1h}
  deadline: 3h
  connections:
    - name: shop
      url: postgres://db.example.com/shop?sslmode=verify-full
      secretRef: {name: shop-db}
  storage:
    url: s3://lake/shop
    secretRef: {name: lake}
  executors: {cores: 2, memory: 2Gi}
  steps:
    - name: raw
      dump: {connection: shop}
