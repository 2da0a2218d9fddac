# Common jobs as `sql` and `nest` steps. Point the files at your own, and keep the steps you need.
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: recipes
spec:
  storage: {url: lake}
  files:
    - {name: events, url: input/events/}  # id, item, at, region, weight
    - {name: items, url: input/items.json, format: json}  # item, title
    - {name: item_tags, url: input/item_tags.csv, format: csv}  # item, tag
    - {name: tags, url: input/tags.csv, format: csv}  # tag, label
    - {name: seen, url: input/seen.txt.gz, format: csv, columns: [id]}
    - {name: handled, url: input/handled.txt.gz, format: csv, columns: [id]}
  steps:
    - name: compacted
      sql: SELECT * FROM events

    - name: newest
      sql: |
        SELECT * FROM compacted
        QUALIFY row_number() OVER (PARTITION BY item ORDER BY "at" DESC) = 1

    - name: top_three
      sql: |
        SELECT * FROM compacted
        QUALIFY row_number() OVER (PARTITION BY item ORDER BY weight DESC, id) <= 3

    - name: common
      sql: SELECT id FROM compacted INTERSECT SELECT id FROM seen

    - name: remaining
      sql: SELECT id FROM seen EXCEPT ALL SELECT id FROM handled

    - name: counts
      sql: |
        SELECT item, region, count(*) AS events, sum(weight) AS weighted
        FROM compacted GROUP BY GROUPING SETS ((item, region), (item))

    - name: filled
      sql: |
        SELECT id, last_value(region) IGNORE NULLS OVER (PARTITION BY item ORDER BY "at") AS region
        FROM compacted

    - name: tagged
      sql: SELECT l.item, t.* FROM item_tags l JOIN tags t ON t.tag = l.tag

    - name: records
      nest:
        parent: items
        key: [item]
        children:
          - {from: tagged, as: tags, orderBy: [label]}
          - {from: top_three, as: heaviest, orderBy: [weight desc, id]}
          - {from: newest, as: newest, one: true}
