{{- $monitoring := .Values.monitoring | default dict }}
{{- $labels := mergeOverwrite (include "larder.labels" . | fromYaml) ($monitoring.labels | default dict) }}
{{- $metadata := dict "name" "larder" "namespace" .Release.Namespace "labels" $labels }}
{{- if $monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{ toJson $metadata }}
spec:
  selector:
    matchLabels: {{- include "larder.selector" "engine" | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      # A volume's `namespace` is that of its claim, and not Larder's.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: larder}
        - {action: replace, targetLabel: node, sourceLabels: [__meta_kubernetes_pod_node_name]}
        - {action: replace, targetLabel: pool, sourceLabels: [__meta_kubernetes_pod_label_larder_dev_pool]}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{ toJson $metadata }}
spec: {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{ merge (dict "name" "larder-dashboard" "labels" (dict "grafana_dashboard" "1")) $metadata | toJson }}
data:
  larder.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}
