apiVersion: 1
providers:
  - name: opsbus
    type: file
    options: {path: /etc/grafana/dashboards}
