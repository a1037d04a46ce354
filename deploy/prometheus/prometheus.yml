global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: opsbus
    authorization:
      credentials_file: ../secrets/viewer_token
    static_configs:
      - targets: ["solvers:8080", "redispatch:8080", "console:8080"]
