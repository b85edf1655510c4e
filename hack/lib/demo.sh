# shellcheck shell=bash
# The scenes of hack/demo.

IMAGE_MIB=128

heading() { echo && say "$*"; }
show() { echo "\$ $*" && "$@"; }
await() { kubectl wait --timeout 3m --for "$@" >/dev/null; }
create() { kubectl create --filename - >/dev/null; }

# claim NAME POLICY [SNAPSHOT]
claim() {
  create <<END
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: $1, annotations: {larder.dev/policy: $2}}
spec:
  storageClassName: larder-slow
  volumeMode: Block
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: ${IMAGE_MIB}Mi}}
  ${3:+"dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: $3}"}
END
}

# pod NAME NODE: holds the claim of the same name at /disk.
pod() {
  create <<END
apiVersion: v1
kind: Pod
metadata: {name: $1}
spec:
  nodeSelector: {kubernetes.io/hostname: $2}
  containers:
    - {name: main, image: "workload:testbed", command: [sleep, infinity], volumeDevices: [{name: disk, devicePath: /disk}]}
  volumes: [{name: disk, persistentVolumeClaim: {claimName: $1}}]
END
}

digest() { kubectl exec "$1" -- bash -o pipefail -c 'dd if=/disk bs=1M iflag=direct status=none | sha256sum'; }
has_digest() { [[ $(digest "$1") == "$2" ]]; }
origin_mib_since() { awk -v bytes=$(($(hack/cluster slow-reads) - $1)) 'BEGIN { printf "%.1f", bytes / 2^20 }'; }

install_and_apply_examples() {
  heading "Installing the chart and applying the examples"
  echo "$ helm install larder charts/larder --namespace larder-system --create-namespace"
  hack/cluster install >/dev/null
  show kubectl apply -f examples/
  await condition=Ready cachepolicy/fast pod/db pod/db-clone
}

make_golden_image() {
  heading "Writing a $IMAGE_MIB MiB image to slow storage, and taking a snapshot of it"
  echo "The storage is simulated: a local disk that both nodes share, with $SLOW_DISK_DELAY added to each request by nbdkit."
  create <<END
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: larder-slow}
provisioner: csi.larder.dev
volumeBindingMode: WaitForFirstConsumer
parameters: {path: /mnt/slow, shared: "true"}
END
  claim golden none
  pod golden node-a
  await condition=Ready pod/golden
  kubectl exec golden -- dd if=/dev/urandom of=/disk bs=1M count=$IMAGE_MIB iflag=fullblock oflag=direct conv=fsync status=none
  create <<END
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: {name: golden}
spec: {volumeSnapshotClassName: larder, source: {persistentVolumeClaimName: golden}}
END
  await 'jsonpath={.status.readyToUse}=true' volumesnapshot/golden
}

# read_pass LABEL POD: reads every block once, and prints a row of the table.
read_pass() {
  local before figures rate latency
  before=$(hack/cluster slow-reads)
  figures=$(kubectl exec "$2" -- fio --name pass --filename /disk --readonly --invalidate 0 --direct 1 --rw randread --bs 64k \
    --output-format json | jq -r '.jobs[0].read | "\(.bw_bytes / 1048576) \(.lat_ns.mean / 1000)"')
  read -r rate latency <<<"$figures"
  LC_ALL=C printf '  %-20s %8.0f %14.0f %18s\n' "$1" "$rate" "$latency" "$(origin_mib_since "$before")"
}

compare_cold_and_warm() {
  heading "Cold against warm: fio in a pod reads all of the image in random 64 KiB pieces, one at a time, with direct I/O"
  claim reader fast golden
  pod reader node-a
  await condition=Ready pod/reader
  printf '  %-20s %8s %14s %18s\n' "" "MiB/s" "mean read, us" "MiB from storage"
  read_pass "with no cache" golden
  read_pass "first read (cold)" reader
  read_pass "second (local disk)" reader
  read_pass "third (RAM)" reader
}

share_a_parent() {
  local clones=(clone-{1..5}) clone expected before readers=() reader
  heading "Five clones of the image start on the other node, whose cache is empty, and each reads all of it"
  expected=$(digest golden)
  before=$(hack/cluster slow-reads)
  for clone in "${clones[@]}"; do claim "$clone" fast golden && pod "$clone" node-b; done
  await condition=Ready pod "${clones[@]}"
  for clone in "${clones[@]}"; do
    has_digest "$clone" "$expected" &
    readers+=($!)
  done
  for reader in "${readers[@]}"; do wait "$reader" || die "a clone does not match the image"; done
  echo "  The clones read $((5 * IMAGE_MIB)) MiB, and each has the image's SHA-256."
  echo "  The storage served $(origin_mib_since "$before") MiB, by the kernel's count."
}

# Nodes report their volumes' statistics only now and then.
has_statistics() {
  kubectl get cachedvolumes -o json | jq -e --argjson least $((IMAGE_MIB << 20)) \
    '[.items[] | select(.spec.claim.name | startswith("clone-")) | .status.statistics.readBytes >= $least] | all'
}

show_resources() {
  heading "What Kubernetes shows"
  wait_for 60 has_statistics || die "the clones' statistics do not appear"
  show kubectl get cachepolicies
  show kubectl get cachedvolumes --sort-by .spec.claim.name
}
