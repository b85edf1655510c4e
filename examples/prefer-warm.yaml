# A clone of snapshot.yaml, in the namespace `default`, that would rather run where that snapshot is cached already.
# That matters with a class whose volumes can move, such as that of shared-class.yaml.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: db-copy
  annotations: {larder.dev/policy: fast}
spec:
  storageClassName: larder
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 1Gi}}
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: db-snapshot}
---
apiVersion: v1
kind: Pod
metadata: {name: db-copy}
spec:
  affinity:
    nodeAffinity:
      preferredDuringSchedulingIgnoredDuringExecution:
        - weight: 100
          preference:
            matchExpressions: [{key: parent.larder.dev/default.db-snapshot, operator: In, values: [fast]}]
        - weight: 50
          preference:
            matchExpressions: [{key: pool.larder.dev/fast, operator: In, values: [serving]}]
  containers:
    - name: db
      image: busybox:1.37
      command: [sh, -c, 'trap exit TERM; sleep 2147483647 & wait']
      volumeMounts: [{name: data, mountPath: /data}]
  volumes: [{name: data, persistentVolumeClaim: {claimName: db-copy}}]
