{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "hookladder.selector" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    # Without honorLabels, Prometheus would replace our `service` label with the Service's name.
    - {port: metrics, interval: 15s, honorLabels: true}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.grafanaDashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "suffix" "dashboard" "labels" .Values.grafanaDashboard.labels) | nindent 2 }}
data:
  hookladder.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
