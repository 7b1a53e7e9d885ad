apiVersion: v2
name: hookladder
description: Webhook delivery on RabbitMQ and Redis
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
