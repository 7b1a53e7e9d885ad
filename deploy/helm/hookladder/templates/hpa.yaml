{{- range $role, $values := .Values.roles }}
{{- if and $values.enabled $values.hpa.enabled (not (and $.Values.keda.enabled (eq $role "dispatcher"))) }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "suffix" $role) | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ include "hookladder.name" $ }}-{{ $role }}}
  minReplicas: {{ $values.replicas }}
  maxReplicas: {{ $values.hpa.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $values.hpa.cpuPercent }}}
{{- end }}
{{- end }}
