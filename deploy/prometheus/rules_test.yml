# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a grid that is not assessed, one that vanishes, and one with a standby
    interval: 1m
    input_series:
      - {series: 'opsbus_assessment_valid{grid="blind"}', values: "1x4 0x10"}
      - {series: 'opsbus_assessment_valid{grid="gone"}', values: "1x4 stale"}
      - {series: 'opsbus_assessment_valid{grid="well",instance="a"}', values: "1x15"}
      - {series: 'opsbus_assessment_valid{grid="well",instance="b"}', values: "0x15"}
    alert_rule_test:
      - {alertname: NoValidSecurityAssessment, eval_time: 6m}
      - alertname: NoValidSecurityAssessment
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, grid: blind}
            exp_annotations: {summary: No valid security assessment for 2 minutes on blind}
          - exp_labels: {severity: critical, grid: gone}
            exp_annotations: {summary: No valid security assessment for 2 minutes on gone}

  - name: opsbus has never come up
    interval: 1m
    input_series:
      - {series: 'up{job="opsbus",instance="solvers:8080"}', values: "0x5"}
      - {series: 'up{job="opsbus",instance="console:8080"}', values: "1x5"}
    alert_rule_test:
      - alertname: NoValidSecurityAssessment
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No valid security assessment for 2 minutes}
      - alertname: ProcessDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: opsbus, instance: "solvers:8080"}
            exp_annotations: {summary: "solvers:8080 does not answer"}

  - name: troubles that begin after five minutes
    interval: 1m
    input_series:
      - {series: 'opsbus_alarms{grid="main",severity="critical"}', values: "0x4 2x20"}
      - {series: 'opsbus_leading{grid="main",service="alarms",instance="a"}', values: "1x4 0x20"}
      - {series: 'opsbus_leading{grid="main",service="alarms",instance="b"}', values: "0x25"}
      - {series: 'opsbus_solves_total{grid="main",service="opf",outcome="failed"}', values: "0x4 1+1x20"}
      - {series: 'opsbus_messages_total{grid="main",service="powerflow",outcome="rejected"}', values: "0x4 9+9x20"}
      - {series: 'opsbus_messages_total{grid="main",service="console",outcome="failed"}', values: "0x4 1+1x20"}
      - {series: 'opsbus_restarts_total{grid="main",service="taps"}', values: "0x4 1+1x20"}
      - {series: 'opsbus_pipeline_seconds_bucket{grid="main",service="contingency",le="60.0"}', values: "0+1x4 4x20"}
      - {series: 'opsbus_pipeline_seconds_bucket{grid="main",service="contingency",le="120.0"}', values: "0+1x25"}
      - {series: 'opsbus_pipeline_seconds_bucket{grid="main",service="contingency",le="+Inf"}', values: "0+1x25"}
    alert_rule_test:
      - {alertname: CriticalAlarmStanding, eval_time: 14m}
      - {alertname: ServiceWithoutLeader, eval_time: 4m}
      - {alertname: SolverFailing, eval_time: 4m}
      - {alertname: HandlerFailing, eval_time: 4m}
      - {alertname: InputsRejected, eval_time: 8m}
      - {alertname: RestartingOften, eval_time: 6m}
      - {alertname: AssessmentSlow, eval_time: 8m}
      - alertname: CriticalAlarmStanding
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, grid: main}
            exp_annotations: {summary: A critical alarm has stood for 10 minutes on main}
      - alertname: ServiceWithoutLeader
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, grid: main, service: alarms}
            exp_annotations: {summary: "No replica of alarms can publish on main; is the bus or its disk at fault?"}
      - alertname: SolverFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, grid: main, service: opf}
            exp_annotations: {summary: Jobs of opf are failing on main}
      - alertname: HandlerFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, grid: main, service: console}
            exp_annotations: {summary: console has failed to handle a message on main}
      - alertname: InputsRejected
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, grid: main, service: powerflow}
            exp_annotations: {summary: "powerflow keeps refusing inputs on main; `opsbus watch rejected` says why"}
      - alertname: RestartingOften
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, grid: main, service: taps}
            exp_annotations: {summary: taps keeps restarting on main}
      - alertname: AssessmentSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, grid: main}
            exp_annotations: {summary: Contingency results come over a minute after their input on main}
