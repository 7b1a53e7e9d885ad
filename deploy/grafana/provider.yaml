apiVersion: 1
providers:
  - name: hookladder
    type: file
    options:
      path: /etc/grafana/dashboards
