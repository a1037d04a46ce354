# Replicas report side by side, so each rule first takes the best or the sum of them.
groups:
  - name: opsbus
    rules:
      - alert: NoValidSecurityAssessment
        # A grid whose services have vanished has no series left, so look for those of the past day.
        expr: >
          max by (grid) (max_over_time(opsbus_assessment_valid[1d]))
          unless max by (grid) (opsbus_assessment_valid) == 1
          or absent(max_over_time(opsbus_assessment_valid[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No valid security assessment for 2 minutes{{ with $labels.grid }} on {{ . }}{{ end }}"

      - alert: CriticalAlarmStanding
        expr: max by (grid) (opsbus_alarms{severity="critical"}) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "A critical alarm has stood for 10 minutes on {{ $labels.grid }}"

      - alert: ProcessDown
        expr: up{job="opsbus"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: ServiceWithoutLeader
        expr: max by (grid, service) (opsbus_leading) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No replica of {{ $labels.service }} can publish on {{ $labels.grid }}; is the bus or its disk at fault?"

      - alert: SolverFailing
        expr: sum by (grid, service) (increase(opsbus_solves_total{outcome="failed"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Jobs of {{ $labels.service }} are failing on {{ $labels.grid }}"

      - alert: HandlerFailing
        expr: sum by (grid, service) (increase(opsbus_messages_total{outcome="failed"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} has failed to handle a message on {{ $labels.grid }}"

      - alert: AssessmentSlow
        expr: >
          histogram_quantile(0.9, sum by (grid, le)
            (rate(opsbus_pipeline_seconds_bucket{service="contingency"}[5m]))) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Contingency results come over a minute after their input on {{ $labels.grid }}"

      - alert: InputsRejected
        expr: max by (grid, service) (rate(opsbus_messages_total{outcome=~"rejected|overflowed"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} keeps refusing inputs on {{ $labels.grid }}; `opsbus watch rejected` says why"

      - alert: RestartingOften
        expr: sum by (grid, service) (increase(opsbus_restarts_total[10m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} keeps restarting on {{ $labels.grid }}"
