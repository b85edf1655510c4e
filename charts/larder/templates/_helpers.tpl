{{/* Names are fixed, since a cluster can hold only one driver of a name. */}}

{{- define "larder.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Takes a component's name. */}}
{{- define "larder.selector" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "larder.labels" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The metadata of an object in the release's namespace. Takes (list $ name). */}}
{{- define "larder.metadata" -}}
{{- $ := index . 0 -}}
metadata:
  name: {{ index . 1 }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "larder.labels" $ | nindent 4 }}
{{- end }}

{{/* What every unprivileged pod has. Takes (list $ component), where the component has values of its own. */}}
{{- define "larder.pod" -}}
{{- $ := index . 0 -}}
{{- $component := index . 1 -}}
{{- $values := index $.Values $component -}}
serviceAccountName: larder-{{ $component }}
enableServiceLinks: false
imagePullSecrets: {{ $.Values.imagePullSecrets | default list | toJson }}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") ($values.nodeSelector | default dict) | toJson }}
tolerations: {{ $values.tolerations | default list | toJson }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* What every unprivileged container has. Takes (list $ resources). */}}
{{- define "larder.container" -}}
imagePullPolicy: {{ (index . 0).Values.image.pullPolicy }}
resources: {{ index . 1 | default dict | toJson }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* The variables for logs and traces, as a JSON list. Values that an upgrade reuses may lack them. */}}
{{- define "larder.env" -}}
{{- $telemetry := .Values.telemetry | default dict -}}
{{- $format := dict "name" "LARDER_LOG_FORMAT" "value" ($telemetry.logFormat | default "text") -}}
{{ prepend ($telemetry.env | default list) $format | toJson }}
{{- end }}

{{/* The same, as further items of a container's `env`. */}}
{{- define "larder.envItems" -}}
- {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
{{ include "larder.env" . | fromJsonArray | toYaml }}
{{- end }}

{{- define "larder.probes" -}}
livenessProbe:
  httpGet: {path: /healthz, port: 9808}
  periodSeconds: 20
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: 9808}
  periodSeconds: 3
  timeoutSeconds: 5
{{- end }}

{{/* Keeps a component's replicas on different nodes where it can. Takes its name. */}}
{{- define "larder.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "larder.selector" . | nindent 8 }}
{{- end }}

{{/* Binds the account larder-<component> to the role of that name. Takes (list $ component kind). */}}
{{- define "larder.binding" -}}
{{- $ := index . 0 -}}
{{- $name := printf "larder-%s" (index . 1) -}}
{{- $kind := index . 2 -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- if eq $kind "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels: {{- include "larder.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
