apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "lakelift.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "lakelift.labels" . | nindent 4 }}
spec:
  # One operator at a time writes status. Drivers carry on while it is away.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels: {{- include "lakelift.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "lakelift.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "lakelift.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "lakelift.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [lakelift-operator]
          args:
            - {{ printf "--image=%s" (include "lakelift.image" .) | quote }}
            - --namespace={{ .Release.Namespace }}
            - --instance={{ .Release.Name }}
            - --key-secret={{ include "lakelift.name" . }}-key
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--image-pull-secret=%s" .name | quote }}
            {{- end }}
          env:
            - name: LAKELIFT_LOG
              value: {{ .Values.logLevel | quote }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
      {{- with index $.Values $field }}
      {{ $field }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
