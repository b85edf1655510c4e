apiVersion: v1
kind: ServiceAccount
{{ include "larder.metadata" (list . "larder-node") }}
---
{{ include "larder.binding" (list . "node" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-node
  labels: {{- include "larder.labels" . | nindent 4 }}
rules:
  - {apiGroups: [larder.dev], resources: [cachedvolumes, cachedsnapshots], verbs: [get, list, watch, patch, delete]}
  - {apiGroups: [larder.dev], resources: [cachedvolumes/status, cachedsnapshots/status, cachewarmups/status], verbs: [patch]}
  - {apiGroups: [larder.dev], resources: [cachepolicies, cachewarmups], verbs: [get, list, watch]}
  # A warm-up reads a volume of its own.
  - {apiGroups: [larder.dev], resources: [cachedvolumes], verbs: [create]}
  - {apiGroups: [larder.dev], resources: [learnedstarts], verbs: [get, create, update]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [get]}
  - {apiGroups: [""], resources: [nodes, persistentvolumes, persistentvolumeclaims], verbs: [get]}
  # For the labels of warm parents. node-guard.yaml allows nothing else.
  - {apiGroups: [""], resources: [nodes], verbs: [patch]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
{{- with .Values.cephSecrets }}
---
{{ include "larder.binding" (list $ "node" "Role") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "larder.metadata" (list $ "larder-node") }}
rules:
  - {apiGroups: [""], resources: [secrets], resourceNames: {{ toJson . }}, verbs: [get]}
{{- end }}
---
# Engines never talk to the API server. The account is there for admission policies to name.
apiVersion: v1
kind: ServiceAccount
{{ include "larder.metadata" (list . "larder-engine") }}
automountServiceAccountToken: false
