{{- /* The snapshotter misses a deletion that comes just after a snapshot is ready, until its next resync. */ -}}
{{- $sidecars := list
  (dict "name" "provisioner" "port" 9809 "args" (list "--extra-create-metadata" "--default-fstype=ext4"))
  (dict "name" "snapshotter" "port" 9810 "args" (list "--resync-period=1m"))
  (dict "name" "resizer" "port" 9811 "args" (list "--handle-volume-inuse-error=false"))
-}}
{{- $settings := dict
  "image" (include "larder.image" .)
  "imagePullPolicy" .Values.image.pullPolicy
  "imagePullSecrets" (.Values.imagePullSecrets | default list)
  "priorityClassName" (.Values.node.priorityClassName | default "")
-}}
apiVersion: apps/v1
kind: Deployment
{{ include "larder.metadata" (list . "larder-controller") }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels: {{- include "larder.selector" "controller" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "larder.selector" "controller" | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: controller
    spec:
      {{- include "larder.pod" (list . "controller") | nindent 6 }}
      {{- include "larder.spread" "controller" | nindent 6 }}
      priorityClassName: system-cluster-critical
      volumes:
        - {name: socket, emptyDir: {}}
      containers:
        - name: controller
          image: {{ include "larder.image" . | quote }}
          command: [larder]
          args: [csi-controller, --socket=/csi/csi.sock, "--health-address=0.0.0.0:9808"]
          env:
            - {name: POD_NAMESPACE, value: {{ .Release.Namespace | quote }}}
            - {name: LARDER_SETTINGS, value: {{ toJson $settings | quote }}}
            {{- include "larder.envItems" . | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          {{- include "larder.container" (list . .Values.controller.resources) | nindent 10 }}
          {{- include "larder.probes" . | nindent 10 }}
        {{- range $sidecars }}
        - name: {{ .name }}
          image: {{ printf "%s/csi-%s:%s" $.Values.sidecars.repository .name (index $.Values.sidecars (print .name "Tag")) | quote }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=60s
            - --retry-interval-max=30s
            - --kube-api-qps=50
            - --kube-api-burst=100
            - --leader-election
            - --http-endpoint=:{{ .port }}
            {{- range .args }}
            - {{ . }}
            {{- end }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          {{- include "larder.container" (list $ $.Values.sidecars.resources) | nindent 10 }}
          livenessProbe:
            httpGet: {path: /healthz/leader-election, port: {{ .port }}}
            initialDelaySeconds: 30
            periodSeconds: 20
            timeoutSeconds: 10
        {{- end }}
