# A whole configuration for a Prometheus on the appliance. Keep the job names: the alerts use them.

global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - /usr/share/bluelight/monitoring/alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: bluelight-run
    static_configs:
      - targets: ["127.0.0.1:9560"]

  # Remove this job where there is no control process.
  - job_name: bluelight-control
    static_configs:
      - targets: ["127.0.0.1:8080"]
