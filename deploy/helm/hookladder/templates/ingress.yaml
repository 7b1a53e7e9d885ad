{{- with .Values.ingress }}
{{- if and .enabled $.Values.roles.api.enabled }}
{{- $host := required "ingress.host is required" .host }}
{{- $nginx := dict
  "nginx.ingress.kubernetes.io/proxy-buffering" "off"
  "nginx.ingress.kubernetes.io/proxy-read-timeout" "3600"
  "nginx.ingress.kubernetes.io/proxy-send-timeout" "3600"
  "nginx.ingress.kubernetes.io/proxy-body-size" "64m" }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "hookladder.metadata" (dict "root" $) | nindent 2 }}
  annotations:
    {{- toYaml (merge (deepCopy .annotations) $nginx) | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .tlsSecret }}
  tls:
    - {hosts: [{{ quote $host }}], secretName: {{ quote . }}}
  {{- end }}
  rules:
    - host: {{ quote $host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "hookladder.name" $ }}, port: {name: http}}
{{- end }}
{{- end }}
