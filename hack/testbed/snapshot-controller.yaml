# The controller that a cluster with VolumeSnapshots has, whatever its drivers. Its rights are not under test.
apiVersion: v1
kind: ServiceAccount
metadata: {name: snapshot-controller, namespace: kube-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: snapshot-controller}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cluster-admin}
subjects: [{kind: ServiceAccount, name: snapshot-controller, namespace: kube-system}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: snapshot-controller, namespace: kube-system}
spec:
  selector: {matchLabels: {app: snapshot-controller}}
  template:
    metadata: {labels: {app: snapshot-controller}}
    spec:
      serviceAccountName: snapshot-controller
      containers:
        - name: controller
          image: snapshot-controller:testbed
          args:
            - --kube-api-qps=50
            - --kube-api-burst=100
            - --retry-interval-max=5s
            - --feature-gates=CSIVolumeGroupSnapshot=false # or it waits 30 seconds for those CRDs
