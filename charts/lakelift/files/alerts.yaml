groups:
  - name: lakelift
    rules:
      - alert: LakeliftMigrationFailed
        # A slot may be due when a run fails, so it also holds through the next, until one succeeds.
        expr: |
          max by (namespace, name) (lakelift_migration_phase{phase="Failed"})
          or max by (namespace, name) (lakelift_migration_phase{phase=~"Pending|Running"})
            and on (namespace, name) (
              lakelift_migration_last_failure_timestamp_seconds
              unless lakelift_migration_last_success_timestamp_seconds >= lakelift_migration_last_failure_timestamp_seconds
            )
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Migration {{ $labels.namespace }}/{{ $labels.name }} has failed.
          description: Its Stalled condition has the cause, and `lakelift report` the details.
      - alert: LakeliftMigrationPending
        expr: max by (namespace, name) (lakelift_migration_phase{phase="Pending"})
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Migration {{ $labels.namespace }}/{{ $labels.name }} has waited an hour to start.
          description: '`kubectl get mig -o wide` says for what.'
      - alert: LakeliftMigrationNotMoving
        expr: |
          max by (namespace, name) (lakelift_migration_phase{phase="Running"})
          unless max by (namespace, name) (changes(lakelift_migration_rows_read[10m]) > 0)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Migration {{ $labels.namespace }}/{{ $labels.name }} has read no row for an hour.
          description: It may be retrying, waiting for a pod or for sessions, or in a long sort.
      - alert: LakeliftScheduleLate
        expr: time() - max by (namespace, name) (lakelift_migration_next_schedule_timestamp_seconds) > 3600
        labels: {severity: warning}
        annotations:
          summary: A slot of Migration {{ $labels.namespace }}/{{ $labels.name }} is an hour late.
          description: The run before it has not ended, or its spec is invalid.
      - alert: LakeliftNoLeader
        expr: absent(lakelift_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Lakelift operator leads.
          description: Running drivers go on, but no step, executor or scheduled run starts.
      - alert: LakeliftOperatorErrors
        expr: |
          sum(rate(lakelift_reconciles_total{result="error"}[5m])) > 0
          or sum(rate(lakelift_watch_errors_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The Lakelift operator keeps failing to reach or change the API server's objects.
          description: Its log has the API server's words.
