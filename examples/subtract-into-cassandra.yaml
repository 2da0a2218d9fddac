# The ids in one gzip file and not in another, loaded into Cassandra for thirty days.
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata:
  name: remaining
spec:
  connections:
    - name: serving
      url: cassandra://cassandra.example.com
      secretRef: {name: cassandra}
      maxRowsPerSecond: 50000
  storage: {url: lake}
  files:
    - {name: seen, url: input/seen.txt.gz, format: csv, columns: [id], columnTypes: {id: string}}
    - {name: handled, url: input/handled.txt.gz, format: csv, columns: [id], columnTypes: {id: string}}
  steps:
    - name: remaining
      sql: SELECT id FROM seen EXCEPT SELECT id FROM handled

    - name: serve
      load: {from: remaining, connection: serving, table: work.remaining, key: [id], ttl: 30d}
