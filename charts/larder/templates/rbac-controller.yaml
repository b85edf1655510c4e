apiVersion: v1
kind: ServiceAccount
{{ include "larder.metadata" (list . "larder-controller") }}
---
{{ include "larder.binding" (list . "controller" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-controller
  labels: {{- include "larder.labels" . | nindent 4 }}
rules:
  - {apiGroups: [larder.dev], resources: [cachedvolumes, cachedsnapshots], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [larder.dev], resources: [cachedvolumes/status, cachedsnapshots/status], verbs: [patch]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [csinodes], verbs: [get, list, watch]}
  # A volume that is adopted or handed back changes claims.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [create, delete]}
  # The rest is for the sidecars.
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [""], resources: [events], verbs: [create, update, patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
---
{{ include "larder.binding" (list . "controller" "Role") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "larder.metadata" (list . "larder-controller") }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
  # For backing claims.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [patch]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, create, delete]}
  - {apiGroups: [""], resources: [events], verbs: [list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [create, delete]}
