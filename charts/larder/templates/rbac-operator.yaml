apiVersion: v1
kind: ServiceAccount
{{ include "larder.metadata" (list . "larder-operator") }}
---
{{ include "larder.binding" (list . "operator" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-operator
  labels: {{- include "larder.labels" . | nindent 4 }}
rules:
  - {apiGroups: [larder.dev], resources: [cachepolicies], verbs: [list, watch, patch]}
  - {apiGroups: [larder.dev], resources: [cachepolicies/status, cachewarmups/status], verbs: [patch]}
  - {apiGroups: [larder.dev], resources: [cachedvolumes, cachewarmups], verbs: [list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots, volumesnapshotcontents], verbs: [get]}
  # It places pools by the labels pool.larder.dev/*.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch, patch]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
---
{{ include "larder.binding" (list . "operator" "Role") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "larder.metadata" (list . "larder-operator") }}
rules:
  - {apiGroups: [apps], resources: [daemonsets], verbs: [list, watch, create, update, delete]}
  - {apiGroups: [apps], resources: [controllerrevisions], verbs: [list, watch]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods/resize], verbs: [patch]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [larder], verbs: [get, list, watch, delete]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [larder-operator], verbs: [get, update]}
