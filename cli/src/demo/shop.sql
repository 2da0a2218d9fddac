-- A small shop. Every value follows from its row's number, so each demo gives the same data.
PRAGMA journal_mode = OFF;
BEGIN;

CREATE TABLE customers (
  id INTEGER PRIMARY KEY,
  name TEXT NOT NULL,
  region TEXT NOT NULL,
  joined_on DATE NOT NULL,
  newsletter BOOLEAN
);
CREATE TABLE products (
  id INTEGER PRIMARY KEY,
  title TEXT NOT NULL,
  price DECIMAL(10, 2) NOT NULL
);
CREATE TABLE orders (
  id INTEGER PRIMARY KEY,
  customer_id INTEGER NOT NULL REFERENCES customers (id),
  placed_at TIMESTAMP NOT NULL,
  note TEXT
);
CREATE TABLE order_lines (
  order_id INTEGER NOT NULL REFERENCES orders (id),
  line_no INTEGER NOT NULL,
  product_id INTEGER NOT NULL REFERENCES products (id),
  quantity INTEGER NOT NULL,
  PRIMARY KEY (order_id, line_no)
);
CREATE TABLE payments (
  id INTEGER PRIMARY KEY,
  order_id INTEGER NOT NULL REFERENCES orders (id),
  amount DECIMAL(10, 2) NOT NULL,
  method TEXT NOT NULL
);

CREATE TEMP TABLE numbers AS
WITH RECURSIVE counter (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n < 20000)
SELECT n FROM counter;

INSERT INTO customers
SELECT n, 'Customer ' || n, '["Americas", "Asia", "Europe"]' ->> (n % 3),
  date('2020-01-01', n || ' days'), nullif(n % 3, 2)
FROM numbers WHERE n <= 2000;

INSERT INTO products
SELECT n, 'Product ' || n, (n * 7919 % 20000 + 99) / 100.0 FROM numbers WHERE n <= 500;

INSERT INTO orders
SELECT n, n * 31 % 2000 + 1, datetime('2025-01-01', (n * 1511) || ' seconds'),
  iif(n % 50 = 0, 'Leave at the door', NULL)
FROM numbers;

INSERT INTO order_lines
SELECT o.n, l.n, (o.n * 17 + l.n * 101) % 500 + 1, (o.n + l.n) % 4 + 1
FROM numbers o JOIN (SELECT n FROM numbers WHERE n <= 5 LIMIT 5) l ON l.n <= o.n % 5 + 1;

INSERT INTO payments
SELECT order_id, order_id, round(sum(quantity * price), 2), iif(order_id % 4 = 0, 'transfer', 'card')
FROM order_lines JOIN products ON products.id = product_id
WHERE order_id % 10 <> 0 GROUP BY order_id;

COMMIT;
