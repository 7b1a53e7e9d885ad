{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "hookladder.metadata" (dict "root" $) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "hookladder.selector" $ | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - {ports: [{port: 8470}], from: {{ toJson .apiFrom }}}
    - {ports: [{port: 9470}], from: {{ toJson .metricsFrom }}}
    {{- if $.Values.relay.enabled }}
    - ports: [{port: 8470}]
      from: [{podSelector: {matchLabels: {{ include "hookladder.selector" $ | fromYaml | toJson }}}}]
    {{- end }}
  egress:
    {{- if $.Values.relay.enabled }}
    - ports: [{port: 8470}]
      to: [{podSelector: {matchLabels: {{ include "hookladder.selector" $ | fromYaml | toJson }}}}]
    {{- end }}
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
        - ipBlock: {cidr: "2000::/3"}
    {{- with .egress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
{{- end }}
