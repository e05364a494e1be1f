global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: dlmp
    static_configs:
      # The compose file's service. Beside the systemd unit, write 127.0.0.1:9477.
      - targets: ["dlmp:9477"]
