# Applies change rows, as AWS DMS writes them, and erases customers on request.
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: customers
spec:
  storage: {url: lake}
  files:
    - name: changes
      url: input/changes/
      format: csv
      incremental: true
      columns: [op, changed_at, id, name, email]  # DMS writes no header
    - {name: erasures, url: input/erasures.csv, format: csv, columnTypes: {id: bigint}}
  steps:
    - name: customers
      # No change is later than an erasure. The list is read whole each time, so none is forgotten.
      sql: |
        SELECT * FROM changes WHERE id NOT IN (SELECT id FROM erasures)
        UNION ALL BY NAME
        SELECT 'D' AS op, timestamp '2200-01-01' AS changed_at, id FROM erasures
      output:
        format: delta
        mode: merge
        key: [id]
        latestBy: [changed_at]
        deleteWhen: "op = 'D'"
        retention: 3d
