# docker compose -f deploy/compose.yaml up --build
# The console is at http://localhost:8080, and Grafana at http://localhost:3000. For the token:
#   docker compose -f deploy/compose.yaml exec console cat /deploy/secrets/operator_token
name: opsbus

x-opsbus: &opsbus
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["secrets:/deploy/secrets:ro"]
  depends_on: {nats: {condition: service_started}}

x-settings: &settings
  OPSBUS_NATS: nats://nats:4222
  OPSBUS_NATS_USER: services
  OPSBUS_NATS_PASSWORD_FILE: /deploy/secrets/nats_services
  OPSBUS_HTTP_HOST: 0.0.0.0
  OPSBUS_VIEWER_TOKEN_FILE: /deploy/secrets/viewer_token
  OPSBUS_SIGMA_MW: "0.2"  # the example's lines carry tens of MW
  OPSBUS_SIGMA_VM_PU: "0.002"

x-ready: &ready
  test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://localhost:8080/readyz')"]
  interval: 10s
  start_period: 2m

services:
  secrets:
    <<: *opsbus
    command: [secrets, /deploy/secrets]
    restart: "no"
    volumes: ["secrets:/deploy/secrets"]
    depends_on: {}

  nats:
    image: nats:2.12-alpine
    command: [-c, /deploy/nats/server.conf, -a, 0.0.0.0, -sd, /data]
    restart: unless-stopped
    ports: ["127.0.0.1:4222:4222"]
    volumes: ["./nats:/deploy/nats:ro", "secrets:/deploy/secrets:ro", "bus:/data"]
    depends_on: {secrets: {condition: service_completed_successfully}}

  redispatch:
    <<: *opsbus
    command: [run, redispatch, --case, demo30, --dynamics, demo30_machines, --faults, demo30_faults]
    healthcheck: *ready
    environment:
      <<: *settings
      OPSBUS_NATS_USER: redispatch
      OPSBUS_NATS_PASSWORD_FILE: /deploy/secrets/nats_redispatch

  solvers:
    <<: *opsbus
    command: [run, estimator, powerflow, contingency, stability, opf, prices, corrective, taps, alarms]
    healthcheck: *ready
    environment: *settings

  console:
    <<: *opsbus
    command: [run, console]
    healthcheck: *ready
    ports: ["127.0.0.1:8080:8080"]
    environment:
      <<: *settings
      OPSBUS_OPERATOR_TOKEN_FILE: /deploy/secrets/operator_token

  simulator:
    <<: *opsbus
    command: [simulate, demo30, --scenario, /deploy/scenario.toml]
    volumes: ["secrets:/deploy/secrets:ro", "./scenario.toml:/deploy/scenario.toml:ro"]
    depends_on: {solvers: {condition: service_healthy}}
    environment:
      <<: *settings
      OPSBUS_NATS_USER: feed
      OPSBUS_NATS_PASSWORD_FILE: /deploy/secrets/nats_feed

  prometheus:
    image: prom/prometheus:v3.5.0
    command: [--config.file=/deploy/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    restart: unless-stopped
    group_add: ["10001"]
    volumes: ["./prometheus:/deploy/prometheus:ro", "secrets:/deploy/secrets:ro", "metrics:/prometheus"]
    depends_on: {secrets: {condition: service_completed_successfully}}

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    group_add: ["10001"]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_ADMIN_PASSWORD__FILE: /deploy/secrets/grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/latency.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - secrets:/deploy/secrets:ro
    depends_on: {secrets: {condition: service_completed_successfully}}

volumes: {secrets: {}, bus: {}, metrics: {}}
