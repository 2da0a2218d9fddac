image:
  # One image serves the operator and its drivers. Build it from the Dockerfile.
  repository: ""
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# As in a pod: [{name: registry}]. Each namespace that runs Migrations needs these Secrets too.
imagePullSecrets: []

# The operator works, and has rights, only in these namespaces, which must exist. Default: all.
watchNamespaces: []

crds:
  # Set this to false for all but one release in a cluster. An uninstall leaves them.
  install: true

rbac:
  # Adds Migrations and Jobs to the cluster's view, edit and admin roles.
  aggregate: true

metrics:
  # These two need the Prometheus operator's definitions. Their labels are for its selectors.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

# The rest is for the operator's own pods. One leads, and the others stand by.
replicas: 2
# How long a leader may be silent before another takes over.
leaseSeconds: 15
logLevel: info
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 256Mi}
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
