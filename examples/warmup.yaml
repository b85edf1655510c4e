# Puts the snapshot into the pool on every node, so that its clones find it there. Wait for that with
# `kubectl wait --for=condition=Complete cachewarmup/db-snapshot`.
apiVersion: larder.dev/v1alpha1
kind: CacheWarmup
metadata:
  name: db-snapshot
spec:
  volumeSnapshotName: db-snapshot
  policy: fast
  bytesPerSecond: 200Mi # on each node
