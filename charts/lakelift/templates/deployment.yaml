apiVersion: apps/v1
kind: Deployment
metadata: {{- include "lakelift.metadata" . | nindent 2 }}
spec:
  # Drivers carry on while there is no leader.
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "lakelift.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "lakelift.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "lakelift.name" . }}
      {{- include "lakelift.pod" . | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "lakelift.selector" . | nindent 14 }}
      containers:
        - name: operator
          {{- include "lakelift.container" . | nindent 10 }}
          command: [lakelift-operator]
          args:
            - {{ printf "--image=%s" (include "lakelift.image" .) | quote }}
            - --namespace={{ .Release.Namespace }}
            - --instance={{ .Release.Name }}
            - --key-secret={{ include "lakelift.name" . }}-key
            - --lease={{ include "lakelift.name" . }}
            - --lease-seconds={{ .Values.leaseSeconds }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--image-pull-secret=%s" .name | quote }}
            {{- end }}
            {{- range .Values.watchNamespaces }}
            - --watch-namespace={{ . }}
            {{- end }}
          env:
            - name: LAKELIFT_LOG
              value: {{ .Values.logLevel | quote }}
          ports:
            - {name: http, containerPort: 8080, protocol: TCP}
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "lakelift.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "lakelift.selector" . | nindent 6 }}
{{- end }}
