{{- if .Values.rbac.aggregate }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lakelift.name" $ }}-{{ $role }}
  labels: {{- include "lakelift.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [lakelift.dev]
    resources: [migrations, jobs]
    verbs: [{{ $verbs }}]
{{- end }}
{{- end }}
