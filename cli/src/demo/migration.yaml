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
    - name: lines
      sql: |
        SELECT l.*, p.title, p.price
        FROM raw.order_lines l JOIN raw.products p ON p.id = l.product_id
    - name: orders
      nest:
        parent: raw.orders
        key: [id]
        children:
          - {from: lines, as: lines, key: [order_id], orderBy: [line_no]}
          - {from: raw.payments, as: payments, key: [order_id]}
