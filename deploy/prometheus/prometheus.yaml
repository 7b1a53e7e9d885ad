global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: hookladder
    static_configs:
      - targets: ["hookladder:9470"]
