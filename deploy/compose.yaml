# The daemon, its broker, Prometheus and Grafana. docs/daemon.md says what to prepare.
name: dlmp

services:
  dlmp:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    depends_on: [mosquitto]
    restart: unless-stopped
    stop_grace_period: 45s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:9477:9477"]
    volumes:
      - ./market:/etc/dlmp:ro
      - ./certs/ca.pem:/certs/ca.pem:ro
      - ./certs/dlmp.pem:/certs/dlmp.pem:ro
      - ./certs/dlmp.key:/certs/dlmp.key:ro
      - state:/var/lib/dlmp

  mosquitto:
    image: eclipse-mosquitto:2.0.22
    restart: unless-stopped
    ports: ["8883:8883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - ./certs/ca.pem:/mosquitto/certs/ca.pem:ro
      - ./certs/broker.pem:/mosquitto/certs/broker.pem:ro
      - ./certs/broker.key:/mosquitto/certs/broker.key:ro
      - broker:/mosquitto/data

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
    secrets: [grafana-password]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/dlmp.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/dlmp.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/dlmp.json:ro

secrets:
  grafana-password:
    file: ./grafana-password

volumes:
  state:
  broker:
  metrics:
