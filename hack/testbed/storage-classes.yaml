# For hack/storage-suite. Tests that name no filesystem get XFS, since ext4 can't grow while mounted on every test machine.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: storage-suite-shared}
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters: {path: /mnt/shared, shared: "true", policy: fast, csi.storage.k8s.io/fstype: xfs}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: storage-suite-local}
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
parameters: {policy: fast}
