apiVersion: 1
providers:
  - name: dlmp
    type: file
    options:
      path: /etc/grafana/dashboards
