apiVersion: v1
kind: Service
metadata: {name: nats}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # the servers must find each other to become ready
  selector: {app: nats}
  ports:
    - {name: clients, port: 4222}
    - {name: routes, port: 6222}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: nats}
spec:
  serviceName: nats
  replicas: 3
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: nats}}
  template:
    metadata: {labels: {app: nats}}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: nats}}
      containers:
        - name: nats
          image: nats:2.12-alpine
          command: [nats-server]
          args:
            - --config=/deploy/nats/cluster.conf
            - --store_dir=/data
            - --addr=0.0.0.0
            - --http_port=8222
            - --name=$(POD)
            - --routes=nats://nats-0.nats:6222,nats://nats-1.nats:6222,nats://nats-2.nats:6222
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NATS_ROUTE, value: "0.0.0.0:6222"}
            - {name: NATS_CERT, value: /tls/tls.crt}
            - {name: NATS_KEY, value: /tls/tls.key}
            - {name: NATS_CA, value: /tls/ca.crt}
          readinessProbe: {httpGet: {path: "/healthz?js-server-only=true", port: 8222}}
          livenessProbe: {httpGet: {path: "/healthz?js-enabled-only=true", port: 8222}, failureThreshold: 6}
          resources: {requests: {cpu: 250m, memory: 256Mi}, limits: {memory: 1Gi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /deploy/nats}
            - {name: secrets, mountPath: /deploy/secrets}
            - {name: tls, mountPath: /tls}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: opsbus-nats}}
        - {name: secrets, secret: {secretName: opsbus, items: [{key: nats.conf, path: nats.conf}]}}
        - {name: tls, secret: {secretName: opsbus-nats-tls}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 2Gi}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: nats}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: nats}}
