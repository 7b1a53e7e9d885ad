# Managed services: their amqps:// and rediss:// URLs are in the Secret `hookladder`.
secrets:
  database_url: {key: database-url}

settings:
  max_event_bytes: 2000000
  max_wait: 12h
config: |
  [[apps]]
  id = "shop"
roles:
  api:
    hpa: {enabled: true}
ingress:
  enabled: true
  className: nginx
  host: hooks.example.com
  tlsSecret: hooks-tls
