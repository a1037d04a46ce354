# kubectl apply -k deploy, once the secrets that docs/deploy.md names exist.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes/nats.yaml, kubernetes/opsbus.yaml]
configMapGenerator:
  - name: opsbus-nats
    files: [nats/roles.conf, nats/server.conf, nats/cluster.conf]
images:
  - {name: opsbus, newName: opsbus, newTag: 0.1.0}
