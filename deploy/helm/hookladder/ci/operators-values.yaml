# Services that operators run in the same namespace. The URLs are made from their own Secrets.
secrets:
  amqp_url: null
  redis_url: null
env:
  - name: RABBITMQ_USER
    valueFrom: {secretKeyRef: {name: rabbitmq-default-user, key: username}}
  - name: RABBITMQ_PASSWORD
    valueFrom: {secretKeyRef: {name: rabbitmq-default-user, key: password}}
  - name: REDIS_PASSWORD
    valueFrom: {secretKeyRef: {name: redis, key: password}}
  - name: HOOKLADDER_AMQP_URL
    value: amqp://$(RABBITMQ_USER):$(RABBITMQ_PASSWORD)@rabbitmq:5672
  - name: HOOKLADDER_REDIS_URL
    value: redis+sentinel://:$(REDIS_PASSWORD)@redis-sentinel:26379/mymaster
settings:
  shards: 2
keda:
  enabled: true
  amqpUrl: {name: rabbitmq-default-user, key: connection_string}
  authentication:
    password: {name: rabbitmq-default-user, key: password}
    username: {name: rabbitmq-default-user, key: username}
networkPolicy:
  enabled: true
  egress:
    - to: [{podSelector: {}}]
      ports: [{port: 5672}, {port: 6379}, {port: 26379}]
serviceMonitor: {enabled: true}
prometheusRule: {enabled: true}
grafanaDashboard: {enabled: true}
