# Hookladder with its services and monitoring, on one machine. See docs/reference/deployment.md.
name: hookladder

services:
  hookladder:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # Any other setting goes in this file.
    env_file: [{path: .env, required: false}]
    environment:
      HOOKLADDER_AMQP_URL: amqp://hookladder:${SERVICE_PASSWORD:?}@rabbitmq:5672
      HOOKLADDER_REDIS_URL: redis://:${SERVICE_PASSWORD:?}@redis:6379
      HOOKLADDER_DATABASE_URL: postgres://hookladder:${SERVICE_PASSWORD:?}@postgres:5432/hookladder
      HOOKLADDER_ADMIN_TOKEN: ${HOOKLADDER_ADMIN_TOKEN:?}
      HOOKLADDER_ENCRYPTION_KEY: ${HOOKLADDER_ENCRYPTION_KEY:?}
      HOOKLADDER_PUBLIC_URL: ${HOOKLADDER_PUBLIC_URL:-http://127.0.0.1:8470}
    ports: ["127.0.0.1:8470:8470"]
    depends_on: [rabbitmq, redis, postgres]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 140s
    restart: unless-stopped

  rabbitmq:
    # RabbitMQ upgrades only one minor version at a time, so the tag must not move by itself.
    image: rabbitmq:4.2
    # The data folder is named after the host, so the name must not change.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: hookladder
      RABBITMQ_DEFAULT_PASS: ${SERVICE_PASSWORD:?}
      RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: -rabbit dead_letter_worker_publisher_confirm_timeout 5000
    ports: ["127.0.0.1:5672:5672"]
    volumes: ["rabbitmq:/var/lib/rabbitmq"]
    restart: unless-stopped

  redis:
    image: redis:7.4
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction, --requirepass, "${SERVICE_PASSWORD:?}"]
    volumes: ["redis:/data"]
    restart: unless-stopped

  postgres:
    # Another major version cannot open the data.
    image: postgres:17
    environment:
      POSTGRES_USER: hookladder
      POSTGRES_PASSWORD: ${SERVICE_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${SERVICE_PASSWORD:?}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/hookladder.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/hookladder.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/hookladder.json:ro
    restart: unless-stopped

volumes:
  rabbitmq:
  redis:
  postgres:
  prometheus:
