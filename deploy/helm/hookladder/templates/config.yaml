apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "hookladder.metadata" (dict "root" $) | nindent 2 }}
data:
  hookladder.toml: {{ toJson .Values.config }}
