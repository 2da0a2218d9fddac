apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "lakelift.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lakelift.name" . }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
rules:
  - apiGroups: [lakelift.dev]
    resources: [migrations]
    verbs: [list, watch]
  - apiGroups: [lakelift.dev]
    resources: [jobs]
    verbs: [list, watch, create, delete]
  - apiGroups: [lakelift.dev]
    resources: [migrations/status, jobs/status]
    verbs: [patch]
  # Some clusters demand this of whoever makes a child that delays its owner's deletion.
  - apiGroups: [lakelift.dev]
    resources: [migrations/finalizers, jobs/finalizers]
    verbs: [update]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, watch, create, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # Only an event says why a pod is waiting for a Secret or a quota.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "lakelift.name" . }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "lakelift.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "lakelift.name" . }}
    namespace: {{ .Release.Namespace | quote }}
