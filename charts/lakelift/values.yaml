image:
  # One image serves the operator and its drivers. Build it from the Dockerfile.
  repository: ""
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# As in a pod: [{name: registry}]. Each namespace that runs Migrations needs these Secrets too.
imagePullSecrets: []

# The rest is for the operator's own pod.
logLevel: info
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 256Mi}
nodeSelector: {}
tolerations: []
affinity: {}
