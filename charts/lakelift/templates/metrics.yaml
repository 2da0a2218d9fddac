apiVersion: v1
kind: Service
metadata: {{- include "lakelift.metadata" . | nindent 2 }}
spec:
  selector: {{- include "lakelift.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 8080, targetPort: http, protocol: TCP}
{{- with .Values.metrics }}
{{- if .serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "lakelift.metadataWith" (list $ .serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "lakelift.selector" $ | nindent 6 }}
  endpoints:
    - port: metrics
      interval: {{ .serviceMonitor.interval }}
      # So that `namespace` is the Migration's, and not the operator's.
      honorLabels: true
{{- end }}
{{- if .prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "lakelift.metadataWith" (list $ .prometheusRule.labels) | nindent 2 }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "lakelift.metadataWith" (list $ .dashboard.labels) | nindent 2 }}
data:
  lakelift.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
