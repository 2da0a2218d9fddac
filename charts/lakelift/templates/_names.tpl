{{- define "lakelift.name" -}}
{{- if contains "lakelift" .Release.Name }}{{ .Release.Name }}{{ else }}{{ .Release.Name }}-lakelift{{ end -}}
{{- end }}

{{- define "lakelift.selector" -}}
app.kubernetes.io/name: lakelift
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "lakelift.labels" -}}
{{ include "lakelift.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "lakelift.image" -}}
{{ required "set image.repository to the image that you built from the Dockerfile" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "lakelift.metadata" -}}
name: {{ include "lakelift.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "lakelift.labels" . | nindent 2 }}
{{- end }}

{{/* Takes the chart's context and more labels. */}}
{{- define "lakelift.metadataWith" -}}
{{- merge (include "lakelift.metadata" (first .) | fromYaml) (dict "labels" (last .)) | toYaml }}
{{- end }}

{{- define "lakelift.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "lakelift.name" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
