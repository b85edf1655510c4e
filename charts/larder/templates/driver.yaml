apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.larder.dev
  labels: {{- include "larder.labels" . | nindent 4 }}
  annotations:
    larder.dev/namespace: {{ .Release.Namespace | quote }}
spec:
  attachRequired: false
  podInfoOnMount: false
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
{{- if .Values.storageClass.create }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: larder
  labels: {{- include "larder.labels" . | nindent 4 }}
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  origin: directory
  {{- with .Values.storageClass.policy }}
  policy: {{ quote . }}
  {{- end }}
  {{- with .Values.storageClass.path }}
  path: {{ quote . }}
  {{- end }}
{{- end }}
{{- if .Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1/VolumeSnapshotClass" }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: larder
  labels: {{- include "larder.labels" . | nindent 4 }}
driver: csi.larder.dev
deletionPolicy: Delete
{{- end }}
