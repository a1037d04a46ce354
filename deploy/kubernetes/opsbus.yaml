apiVersion: v1
kind: ConfigMap
metadata: {name: opsbus}
data:
  OPSBUS_NATS: tls://nats-0.nats:4222,tls://nats-1.nats:4222,tls://nats-2.nats:4222
  OPSBUS_NATS_CA: /secrets/ca.crt
  OPSBUS_NATS_PASSWORD_FILE: /secrets/password
  OPSBUS_COPIES: "3"
  OPSBUS_HTTP_HOST: 0.0.0.0
  OPSBUS_HTTP_NAMES: opsbus-console  # add the name that browsers use
  OPSBUS_VIEWER_TOKEN_FILE: /secrets/viewer_token
  OPSBUS_WORKERS: "2"
---
apiVersion: v1
kind: Service
metadata: {name: opsbus-console}
spec:
  selector: {app: opsbus, part: console}
  ports: [{name: http, port: 8080}]
---
# The services are not ready until `opsbus load` has put a model on the bus.
apiVersion: apps/v1
kind: Deployment
metadata: {name: opsbus-redispatch}
spec:
  replicas: 2
  selector: {matchLabels: {app: opsbus, part: redispatch}}
  template:
    metadata: {labels: {app: opsbus, part: redispatch}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their variables would pass for OPSBUS_* settings
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: opsbus
          image: opsbus
          args: [run, redispatch]
          envFrom: [{configMapRef: {name: opsbus}}]
          env:
            - {name: OPSBUS_NATS_USER, value: redispatch}
          ports: [{name: http, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 5}
          resources: {requests: {cpu: 1, memory: 1Gi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: secrets, mountPath: /secrets}]
      volumes:
        - name: secrets
          projected:
            sources:
              - secret:
                  name: opsbus
                  items:
                    - {key: nats_redispatch, path: password}
                    - {key: viewer_token, path: viewer_token}
              - secret: {name: opsbus-nats-tls, items: [{key: ca.crt, path: ca.crt}]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: opsbus-solvers}
spec:
  replicas: 2
  selector: {matchLabels: {app: opsbus, part: solvers}}
  template:
    metadata: {labels: {app: opsbus, part: solvers}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their variables would pass for OPSBUS_* settings
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: opsbus
          image: opsbus
          args: [run, estimator, powerflow, contingency, stability, opf, prices, corrective, taps, alarms]
          envFrom: [{configMapRef: {name: opsbus}}]
          env:
            - {name: OPSBUS_NATS_USER, value: services}
          ports: [{name: http, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 5}
          resources: {requests: {cpu: 3, memory: 2Gi}, limits: {memory: 4Gi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: secrets, mountPath: /secrets}]
      volumes:
        - name: secrets
          projected:
            sources:
              - secret:
                  name: opsbus
                  items:
                    - {key: nats_services, path: password}
                    - {key: viewer_token, path: viewer_token}
              - secret: {name: opsbus-nats-tls, items: [{key: ca.crt, path: ca.crt}]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: opsbus-console}
spec:
  replicas: 2
  selector: {matchLabels: {app: opsbus, part: console}}
  template:
    metadata: {labels: {app: opsbus, part: console}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their variables would pass for OPSBUS_* settings
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: opsbus
          image: opsbus
          args: [run, console]
          envFrom: [{configMapRef: {name: opsbus}}]
          env:
            - {name: OPSBUS_NATS_USER, value: services}
            - {name: OPSBUS_OPERATOR_TOKEN_FILE, value: /secrets/operator_token}
          ports: [{name: http, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 5}
          resources: {requests: {cpu: 250m, memory: 1Gi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: secrets, mountPath: /secrets}]
      volumes:
        - name: secrets
          projected:
            sources:
              - secret:
                  name: opsbus
                  items:
                    - {key: nats_services, path: password}
                    - {key: viewer_token, path: viewer_token}
                    - {key: operator_token, path: operator_token}
              - secret: {name: opsbus-nats-tls, items: [{key: ca.crt, path: ca.crt}]}
