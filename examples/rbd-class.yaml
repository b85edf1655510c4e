# Volumes in a Ceph pool. The Secret larder-ceph, in Larder's namespace, says how to reach the cluster: see docs/rbd.md.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: larder-rbd
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  origin: rbd
  pool: volumes
  policy: fast # for claims that name none
