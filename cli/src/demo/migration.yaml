# Made by `lakelift demo`.
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: shop
spec:
  connections:
    - name: shop
      url: sqlite:shop.db
  storage:
    url: lake
  steps:
    - name: raw
      dump:
        connection: shop
