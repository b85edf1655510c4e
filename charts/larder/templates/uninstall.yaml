# Stops an uninstall while volumes are in use. Otherwise removes the operator's finalizers, statuses and node labels.
apiVersion: batch/v1
kind: Job
{{ include "larder.metadata" (list . "larder-uninstall") }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 240
  template:
    metadata:
      labels: {{- include "larder.selector" "uninstall" | nindent 8 }}
    spec:
      {{- include "larder.pod" (list . "operator") | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: uninstall
          image: {{ include "larder.image" . | quote }}
          command: [larder]
          args: [operator, {{ printf "--namespace=%s" .Release.Namespace | quote }}, --uninstall]
          {{- include "larder.container" (list . .Values.operator.resources) | nindent 10 }}
