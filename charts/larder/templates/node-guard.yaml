# RBAC can only let the node plugin patch every Node. This holds each plugin to the labels parent.larder.dev/* of its own.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: larder-node
  labels: {{- include "larder.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [nodes], operations: [UPDATE]}
  matchConditions:
    - name: by-the-node-plugin
      expression: request.userInfo.username == "system:serviceaccount:{{ .Release.Namespace }}:larder-node"
  variables:
    - {name: new, expression: "object.metadata.?labels.orValue({})"}
    - {name: old, expression: "oldObject.metadata.?labels.orValue({})"}
  validations:
    - message: a node plugin may label only its own node
      expression: request.userInfo.?extra[?"authentication.kubernetes.io/node-name"].orValue([]) == [object.metadata.name]
    - message: a node plugin may change only the labels parent.larder.dev/*
      expression: >-
        [variables.new, variables.old].all(labels, labels.all(key,
          key.startsWith("parent.larder.dev/") || variables.new[?key] == variables.old[?key]))
        && object.?spec == oldObject.?spec
        && object.metadata.?annotations == oldObject.metadata.?annotations
        && object.metadata.?finalizers == oldObject.metadata.?finalizers
        && object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: larder-node
  labels: {{- include "larder.labels" . | nindent 4 }}
spec:
  policyName: larder-node
  validationActions: [Deny]
