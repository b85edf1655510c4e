# Whoever may edit a namespace may warm its snapshots. None may write a warm-up's status, on which the nodes act.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-edit
  labels: {{- include "larder.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [larder.dev], resources: [cachewarmups], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-view
  labels: {{- include "larder.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [larder.dev], resources: [cachewarmups], verbs: [get, list, watch]}
