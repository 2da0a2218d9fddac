apiVersion: v1
kind: ServiceAccount
metadata: {{- include "lakelift.metadata" . | nindent 2 }}
{{- /* One ClusterRole, or else a Role in each namespace that is watched. */}}
{{- range $namespace := .Values.watchNamespaces | default (list "") }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ include "lakelift.name" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "lakelift.labels" $ | nindent 4 }}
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
    verbs: [list, watch, create, patch, delete]
  # Each Job's TLS key. The operator can read none back.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [create]
  # Only an event says why a pod is waiting for a Secret or a quota.
  - apiGroups: [""]
    resources: [events]
    verbs: [list, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ include "lakelift.name" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "lakelift.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "lakelift.name" $ }}
{{ include "lakelift.subjects" $ }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "lakelift.name" . }}-own
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
rules:
  # The operator makes these when it first starts. Each Job's certificates come from the key.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "lakelift.name" . }}-key]
    verbs: [get]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "lakelift.name" . }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "lakelift.name" . }}-own
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "lakelift.name" . }}-own
{{ include "lakelift.subjects" . }}
