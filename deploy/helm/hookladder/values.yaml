image:
  # Build deploy/Dockerfile and push it where your cluster can pull it.
  repository: hookladder
  # The chart's appVersion by default.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The chart creates no Secret. This one is read for each entry below that names no other.
existingSecret: hookladder
secrets:
  amqp_url: {key: amqp-url}
  redis_url: {key: redis-url}
  # For long history, in PostgreSQL:
  # database_url: {key: database-url}
  # For e-mail to customers, with `mail_from` in `settings`:
  # smtp_url: {key: smtp-url}
  # For staff to sign in, with the other `oidc_` names in `settings`:
  # oidc_client_secret: {key: oidc-client-secret}
  # To assume customers' AWS roles, with `aws_access_key_id` in `settings`:
  # aws_secret_access_key: {key: aws-secret-access-key}
  encryption_key: {key: encryption-key}
  admin_token: {key: admin-token}

# Any setting that is no secret, by its name in docs/reference/settings.md, such as `max_wait: 12h`.
settings: {}
# The text of a config file: profiles, fixed apps and event types.
config: ""
# More variables, such as OTEL_EXPORTER_OTLP_ENDPOINT. They come first, so others can use $(NAME).
env: []
volumes: []
volumeMounts: []

# Longer than the longest webhook timeout. A pod's grace period is 15 seconds more.
drainSeconds: 130

roles:
  api:
    enabled: true
    replicas: 2
    resources:
      requests: {cpu: 250m, memory: 128Mi}
      limits: {memory: 1Gi}
    # By processor use. Leave it off for the dispatcher where KEDA scales that.
    hpa: {enabled: false, maxReplicas: 10, cpuPercent: 70}
  dispatcher:
    enabled: true
    replicas: 2
    resources:
      requests: {cpu: 500m, memory: 256Mi}
      # `dispatcher_budget`, the cache of apps, and a connection for each of `max_open_requests`.
      limits: {memory: 1Gi}
    hpa: {enabled: false, maxReplicas: 20, cpuPercent: 70}
  retrier:
    enabled: true
    replicas: 2
    resources:
      requests: {cpu: 100m, memory: 64Mi}
      limits: {memory: 1Gi}
    hpa: {enabled: false, maxReplicas: 4, cpuPercent: 70}

# Publishes the rows of an outbox table in your own database. See docs/guides/publish-from-a-transaction.md.
relay:
  enabled: false
  replicas: 2
  table: webhook_outbox
  # The database's URL, and a key with the scope `publish`.
  from: {key: outbox-url}
  token: {key: relay-token}
  # Hookladder's API. By default, this release's Service.
  url: ""
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}

# One that you have created, for a token with which the nodes assume customers' AWS roles. The relay does not get it.
serviceAccountName: ""
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}

disruptionBudget:
  enabled: true

# Scales dispatchers on the messages that wait for one. It takes the place of their HPA.
keda:
  enabled: false
  maxReplicas: 20
  messagesPerReplica: 1000
  # KEDA takes one URL, and connects from its own namespace. Name another key here if `amqp_url` lists several
  # URLs, or has a short host name such as `rabbitmq`.
  amqpUrl: {}
  # More of KEDA's authentication parameters, each read from a Secret. For amqps://, its manual asks for `tls`
  # with the value `enable`, as in `tls: {key: keda-tls}`. A private authority's certificate goes in `ca`.
  authentication: {}

ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecret: ""
  # Added to those that let ingress-nginx carry streams and batches.
  annotations: {}

networkPolicy:
  enabled: false
  # Who may reach the API, and the metrics. Empty means anyone.
  apiFrom: []
  metricsFrom: []
  # DNS and public addresses are allowed. Add rules for RabbitMQ, Redis and whatever else is private.
  egress: []

serviceMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap that Grafana's dashboard sidecar picks up.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
