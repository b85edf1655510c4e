# The cache in front of another StorageClass, which must offer volumeMode Block. Each volume stays a plain disk of that class.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: larder-backed
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  origin: storageClass
  backingClass: larder-shared # put your own here
  policy: fast # for claims that name none
