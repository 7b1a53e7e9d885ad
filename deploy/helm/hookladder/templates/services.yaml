{{- if .Values.roles.api.enabled }}
apiVersion: v1
kind: Service
metadata:
  {{- include "hookladder.metadata" (dict "root" $) | nindent 2 }}
spec:
  selector:
    {{- include "hookladder.selector" . | nindent 4 }}
    app.kubernetes.io/component: api
  ports:
    - {name: http, port: 8470, targetPort: http}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "suffix" "metrics" "labels" (dict "app.kubernetes.io/component" "metrics")) | nindent 2 }}
spec:
  clusterIP: None
  # A pod that has lost a service is the one whose metrics matter most.
  publishNotReadyAddresses: true
  selector:
    {{- include "hookladder.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 9470, targetPort: metrics}
