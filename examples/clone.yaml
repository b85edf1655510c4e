# A copy of the snapshot, and a pod that reads it. All the copies on a node share one cached parent.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: db-clone
  annotations:
    larder.dev/policy: fast
spec:
  storageClassName: larder
  accessModes: [ReadWriteOnce]
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: db-snapshot}
  resources:
    requests:
      storage: 1Gi
---
apiVersion: v1
kind: Pod
metadata:
  name: db-clone
spec:
  containers:
    - name: reader
      image: busybox:1.37
      command: [sh, -c, 'cat /data/starts; trap exit TERM; sleep 2147483647 & wait']
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: db-clone}
