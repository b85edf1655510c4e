apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: db
  annotations:
    larder.dev/policy: fast
spec:
  storageClassName: larder
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
