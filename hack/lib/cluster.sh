# shellcheck shell=bash
# Where a cluster keeps its state, and its addresses. They exist only inside the cluster's network namespaces.
# shellcheck disable=SC2034 # used by the scripts that source this one

export LARDER_CLUSTER=${LARDER_CLUSTER:-/var/tmp/larder-cluster}
NODES=(node-a node-b)
IMAGES=$CACHE/images
SLOW_DISK_DELAY=1ms

GATEWAY=10.200.0.254
SERVICE_RANGE=10.201.0.0/24
# The control plane holds the first Service address itself, so pods reach the API server with no kube-proxy.
API_SERVER=10.201.0.1

node_number() {
  case $1 in
    node-a) echo 1 ;;
    node-b) echo 2 ;;
    *) die "no node is called '$1': there are ${NODES[*]}" ;;
  esac
}
node_address() { echo "10.200.0.$(node_number "$1")"; }
pod_range() { echo "10.202.$(node_number "$1").0/24"; }

kubectl() { "$LARDER_CLUSTER/bin/kubectl" "$@"; }
helm() { "$LARDER_CLUSTER/bin/helm" "$@"; }
