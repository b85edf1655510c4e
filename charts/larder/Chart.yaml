apiVersion: v2
name: larder
description: A RAM and NVMe cache for Kubernetes volumes
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.34.0-0"
keywords: [csi, storage, cache]
