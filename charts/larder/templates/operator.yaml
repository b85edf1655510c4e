{{- $settings := dict
  "image" (include "larder.image" .)
  "imagePullPolicy" .Values.image.pullPolicy
  "imagePullSecrets" (.Values.imagePullSecrets | default list)
  "kubeletDir" (clean .Values.kubeletDir)
  "priorityClassName" (.Values.node.priorityClassName | default "")
  "nodeResources" (.Values.node.resources | default dict)
  "env" (include "larder.env" . | fromJsonArray)
-}}
# Owns what the operator makes. The Deployment doesn't, so that replacing it stops no engine.
apiVersion: v1
kind: ConfigMap
{{ include "larder.metadata" (list . "larder") }}
data:
  warning: Deleting this ConfigMap removes Larder from every node, and the volumes in use fail.
---
apiVersion: apps/v1
kind: Deployment
{{ include "larder.metadata" (list . "larder-operator") }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "larder.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "larder.selector" "operator" | nindent 8 }}
    spec:
      {{- include "larder.pod" (list . "operator") | nindent 6 }}
      {{- include "larder.spread" "operator" | nindent 6 }}
      priorityClassName: system-cluster-critical
      containers:
        - name: operator
          image: {{ include "larder.image" . | quote }}
          command: [larder]
          args: [operator, {{ printf "--namespace=%s" .Release.Namespace | quote }}, "--health-address=0.0.0.0:9808"]
          env:
            - name: LARDER_SETTINGS
              # Kubernetes would expand a $(VARIABLE) that is meant for the nodes' pods.
              value: {{ toJson $settings | replace "$" "$$" | quote }}
            {{- include "larder.envItems" . | nindent 12 }}
          {{- include "larder.container" (list . .Values.operator.resources) | nindent 10 }}
          {{- include "larder.probes" . | nindent 10 }}
