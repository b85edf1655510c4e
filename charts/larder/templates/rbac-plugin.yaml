# For the users of `kubectl larder`. Each name has a ClusterRole and a Role, and the chart binds none of them.
{{- range $name, $acts := dict "larder-observer" false "larder-administrator" true }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "larder.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [larder.dev], resources: [cachepolicies, cachedvolumes], verbs: [get, list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [csidrivers, csinodes, storageclasses], verbs: [get, list]}
  - {apiGroups: [""], resources: [nodes, persistentvolumeclaims], verbs: [get, list]}
  {{- if $acts }}
  # To accept a loss.
  - {apiGroups: [larder.dev], resources: [cachedvolumes], verbs: [patch]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "larder.metadata" (list $ $name) }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, list]}
  # No port of Larder's pods changes anything.
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
  {{- if $acts }}
  # The engines' pods are privileged, so this is root on their nodes.
  - {apiGroups: [""], resources: [pods/exec], verbs: [get, create]}
  {{- end }}
{{- end }}
