image:
  # Where you pushed the image that the Dockerfile builds.
  repository: larder
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The kubelet's --root-dir.
kubeletDir: /var/lib/kubelet

# The Secrets in this namespace that classes with `origin: rbd` may name. The node plugin can read no other.
cephSecrets: [larder-ceph]

# The StorageClass `larder`, which keeps each volume on the disk of its first pod's node.
storageClass:
  create: true
  # The CachePolicy for claims that name none. Empty leaves them uncached.
  policy: ""
  # The directory on each node. Empty means /var/lib/larder/volumes.
  path: ""

operator:
  replicas: 1
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 512Mi}

controller:
  replicas: 1
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 512Mi}

node:
  # For the engines too: they must outlive the pods whose volumes they serve.
  priorityClassName: system-node-critical
  # No memory limit, because the node plugin runs mkfs and fsck on volumes of any size.
  resources:
    requests: {cpu: 10m, memory: 64Mi}

# For Prometheus and Grafana. The first two need the CRDs of the Prometheus Operator.
monitoring:
  podMonitor: false
  alerts: false
  # A ConfigMap with the label grafana_dashboard, which Grafana's sidecar looks for.
  dashboard: false
  # For all three, such as the `release` label that your Prometheus selects by.
  labels: {}

telemetry:
  # text or json.
  logFormat: text
  # Variables for Larder's containers, as in a pod: LARDER_LOG, and the standard OTEL_ ones for traces.
  env: []

# The standard CSI sidecars, in the controller's pod.
sidecars:
  # Set this to the Kubernetes project's sig-storage image repository, with its host, or to your mirror of it.
  repository: sig-storage
  provisionerTag: v6.4.1
  snapshotterTag: v8.7.1
  resizerTag: v2.3.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 1Gi}
