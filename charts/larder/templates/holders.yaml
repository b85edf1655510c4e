# No holder of a backing claim is ever evicted. The controller deletes each one when its volume has left the node with
# nothing dirty, so a drain waits for just that.
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "larder.metadata" (list . "larder-holders") }}
spec:
  # A share, or maxUnavailable, would need pods that belong to a scalable workload.
  minAvailable: 1000000
  selector:
    matchLabels: {{- include "larder.selector" "holder" | nindent 6 }}
