# Every option that Kubernetes supports by itself, with no operator. scripts/test-chart installs these.
image:
  repository: registry.example.com/hookladder
  pullPolicy: Always
  pullSecrets: [{name: registry}]
secrets:
  egress_proxy: {name: proxy, key: url}
settings:
  max_event_bytes: 2000000
  service_ca_file: /etc/services-ca/ca.crt
config: |
  [[apps]]
  id = "shop"
env:
  - {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://collector:4318"}
volumes:
  - {name: services-ca, secret: {secretName: services-ca}}
volumeMounts:
  - {name: services-ca, mountPath: /etc/services-ca, readOnly: true}
roles:
  api:
    hpa: {enabled: true}
  dispatcher:
    hpa: {enabled: true}
  retrier:
    hpa: {enabled: true}
podAnnotations: {example.com/team: platform}
nodeSelector: {kubernetes.io/os: linux}
tolerations:
  - {key: dedicated, operator: Equal, value: webhooks, effect: NoSchedule}
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/arch, operator: In, values: [amd64]}]
disruptionBudget: {enabled: true}
ingress:
  enabled: true
  className: nginx
  host: hooks.example.com
  tlsSecret: hooks-tls
  annotations: {example.com/team: platform}
networkPolicy:
  enabled: true
  apiFrom: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress-nginx}}}]
  metricsFrom: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
  egress:
    - to: [{podSelector: {}}]
      ports: [{port: 5672}, {port: 6379}]
grafanaDashboard: {enabled: true}
relay: {enabled: true}
