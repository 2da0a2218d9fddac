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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "lakelift.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
rules:
  # The operator makes this when it first starts, and derives each Job's certificates from it.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "lakelift.name" . }}-key]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "lakelift.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "lakelift.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "lakelift.name" . }}
    namespace: {{ .Release.Namespace | quote }}
