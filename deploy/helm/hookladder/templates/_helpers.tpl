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
