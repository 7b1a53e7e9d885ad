{{- define "hookladder.name" -}}
{{- ternary .Release.Name (printf "%s-hookladder" .Release.Name) (contains "hookladder" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{- define "hookladder.selector" -}}
app.kubernetes.io/name: hookladder
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root, a suffix for the name, and optionally more labels. */}}
{{- define "hookladder.metadata" -}}
name: {{ include "hookladder.name" .root }}{{ with .suffix }}-{{ . }}{{ end }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "hookladder.selector" .root | nindent 2 }}
  app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .root.Release.Service }}
  {{- with .labels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{/* Helm reads numbers as floats, and would print a million as 1e+06. */}}
{{- define "hookladder.value" -}}
{{- if or (kindIs "string" .) (kindIs "bool" .) }}{{ quote . }}{{ else }}{{ int64 . | quote }}{{ end -}}
{{- end }}

{{/* What every pod has. Takes the root and the role. */}}
{{- define "hookladder.pod" -}}
automountServiceAccountToken: false
# A Service called hookladder would otherwise put HOOKLADDER_* variables in every pod.
enableServiceLinks: false
imagePullSecrets: {{ toJson .root.Values.image.pullSecrets }}
nodeSelector: {{ toJson .root.Values.nodeSelector }}
tolerations: {{ toJson .root.Values.tolerations }}
affinity: {{ toJson .root.Values.affinity }}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include "hookladder.selector" .root | nindent 8 }}
        app.kubernetes.io/component: {{ .role }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* What every container has. */}}
{{- define "hookladder.container" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 5
  timeoutSeconds: 3
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
