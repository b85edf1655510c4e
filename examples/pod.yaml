# Mounts the claim at /data, and notes each start there. The claim is Pending until a pod uses it.
apiVersion: v1
kind: Pod
metadata:
  name: db
spec:
  containers:
    - name: db
      image: busybox:1.37
      command: [sh, -c, 'date >> /data/starts && sync /data/starts; trap exit TERM; sleep 2147483647 & wait']
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: db}
