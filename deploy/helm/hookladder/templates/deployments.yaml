{{- $settings := deepCopy .Values.settings }}
{{- if and .Values.ingress.enabled (not $settings.public_url) }}
{{- /* Links carry tokens, so they use HTTPS even without `tlsSecret`, when TLS ends elsewhere. */}}
{{- $_ := set $settings "public_url" (printf "https://%s" .Values.ingress.host) }}
{{- end }}
{{- range $role, $values := .Values.roles }}
{{- if $values.enabled }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "suffix" $role) | nindent 2 }}
spec:
  {{- if not (or $values.hpa.enabled (and $.Values.keda.enabled (eq $role "dispatcher"))) }}
  replicas: {{ $values.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels:
      {{- include "hookladder.selector" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $role }}
  template:
    metadata:
      labels:
        {{- include "hookladder.selector" $ | nindent 8 }}
        app.kubernetes.io/component: {{ $role }}
      annotations:
        checksum/config: {{ sha256sum $.Values.config | quote }}
        {{- with $.Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      terminationGracePeriodSeconds: {{ add $.Values.drainSeconds 15 }}
      {{- with $.Values.serviceAccountName }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- include "hookladder.pod" (dict "root" $ "role" $role) | nindent 6 }}
      containers:
        - name: {{ $role }}
          {{- include "hookladder.container" $ | nindent 10 }}
          args: [serve, {{ $role }}]
          env:
            {{- with $.Values.env }}{{ toYaml . | nindent 12 }}{{ end }}
            - {name: HOOKLADDER_LISTEN, value: "[::]:8470"}
            - {name: HOOKLADDER_METRICS_LISTEN, value: "[::]:9470"}
            - {name: HOOKLADDER_DRAIN_TIMEOUT, value: {{ include "hookladder.value" $.Values.drainSeconds }}}
            {{- if $.Values.config }}
            - {name: HOOKLADDER_CONFIG, value: /etc/hookladder/hookladder.toml}
            {{- end }}
            {{- range $name, $value := $settings }}
            - {name: HOOKLADDER_{{ upper $name }}, value: {{ include "hookladder.value" $value }}}
            {{- end }}
            {{- range $name, $secret := $.Values.secrets }}
            {{- if and $secret (or (not (has $name (list "admin_token" "oidc_client_secret"))) (eq $role "api")) }}
            - name: HOOKLADDER_{{ upper $name }}
              valueFrom:
                secretKeyRef: {name: {{ $secret.name | default $.Values.existingSecret | quote }}, key: {{ quote $secret.key }}}
            {{- end }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9470}
            {{- if eq $role "api" }}
            - {name: http, containerPort: 8470}
            {{- end }}
          {{- if eq $role "api" }}
          # Requests keep coming until every proxy has heard that the pod is going.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- end }}
          resources: {{ toJson $values.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/hookladder, readOnly: true}
            {{- with $.Values.volumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - name: config
          configMap: {name: {{ include "hookladder.name" $ }}}
        {{- with $.Values.volumes }}{{ toYaml . | nindent 8 }}{{ end }}
{{- end }}
{{- end }}
