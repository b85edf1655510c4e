# Needs the snapshot CRDs and controller: see docs/install.md.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: db-snapshot
spec:
  volumeSnapshotClassName: larder
  source:
    persistentVolumeClaimName: db
