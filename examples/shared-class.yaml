# Volumes in a directory that every node has mounted, such as an NFS export. Their pods can run on any node.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: larder-shared
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  origin: directory
  path: /mnt/shared
  shared: "true"
  policy: fast # for claims that name none
