{{- with .Values.relay }}
{{- if .enabled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "suffix" "relay") | nindent 2 }}
spec:
  replicas: {{ .replicas }}
  selector:
    matchLabels:
      {{- include "hookladder.selector" $ | nindent 6 }}
      app.kubernetes.io/component: relay
  template:
    metadata:
      labels:
        {{- include "hookladder.selector" $ | nindent 8 }}
        app.kubernetes.io/component: relay
      annotations: {{ toJson $.Values.podAnnotations }}
    spec:
      {{- include "hookladder.pod" (dict "root" $ "role" "relay") | nindent 6 }}
      containers:
        - name: relay
          {{- include "hookladder.container" $ | nindent 10 }}
          args: [relay, --table, {{ quote .table }}]
          env:
            - {name: HOOKLADDER_METRICS_LISTEN, value: "[::]:9470"}
            - {name: HOOKLADDER_URL, value: {{ .url | default (printf "http://%s:8470" (include "hookladder.name" $)) | quote }}}
            {{- range $name, $secret := dict "RELAY_FROM" .from "TOKEN" .token }}
            - name: HOOKLADDER_{{ $name }}
              valueFrom:
                secretKeyRef: {name: {{ $secret.name | default $.Values.existingSecret | quote }}, key: {{ quote $secret.key }}}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9470}
          resources: {{ toJson .resources }}
          volumeMounts: {{ toJson $.Values.volumeMounts }}
      volumes: {{ toJson $.Values.volumes }}
{{- end }}
{{- end }}
