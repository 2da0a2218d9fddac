{{- $name := printf "%s-test" (include "lakelift.name" .) }}
{{- $namespace := .Values.watchNamespaces | default (list .Release.Namespace) | first }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-weight" "-1" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded,hook-failed" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  annotations: {{- toYaml $hook | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ $namespace | quote }}
  annotations: {{- toYaml $hook | nindent 4 }}
rules:
  - apiGroups: [lakelift.dev]
    resources: [migrations]
    verbs: [create, get, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ $namespace | quote }}
  annotations: {{- toYaml $hook | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ .Release.Namespace | quote }}
---
# It stays, with its log, until the next test.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
spec:
  serviceAccountName: {{ $name }}
  restartPolicy: Never
  {{- include "lakelift.pod" . | nindent 2 }}
  containers:
    - name: test
      {{- include "lakelift.container" . | nindent 6 }}
      command: [lakelift-operator, test, {{ $namespace | quote }}]
