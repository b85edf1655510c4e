apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
volumePluginDir: /var/lib/kubelet/flex
resolvConf: ""
clusterDNS: [10.201.0.1] # nothing answers there, but without an address every pod gets a warning
makeIPTablesUtilChains: false

# Only the cluster's own network namespaces can reach a kubelet.
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}

# So that a pod's status shows what the driver says of its volumes.
featureGates: {CSIVolumeHealth: true}

# Take the machine as it is.
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0

# An image that is removed cannot be pulled again, and a well-filled developer's disk is no reason to evict.
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}

# Tests wait for growth, volume statistics and restarts, which take a minute or more by default.
syncFrequency: 5s
volumeStatsAggPeriod: 5s
crashLoopBackOff: {maxContainerRestartPeriod: 2s}
