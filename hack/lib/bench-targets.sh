# shellcheck shell=bash
# What hack/bench measures. Each target has a name, and a block device or an NBD URI in ADDRESS. All that is started
# here is undone, last first, by `undo_all`.

declare -A ADDRESS
UNDO=()
LARDER=${CARGO_TARGET_DIR:-$ROOT/target}/release/larder
FLOOR=${CARGO_TARGET_DIR:-$ROOT/target}/release/examples/fuse_floor
SIZE_MIB=128
ORIGIN_DELAY=1ms

undo() { UNDO+=("$(printf '%q ' "$@")"); }

undo_all() {
  local i status=0
  for ((i = ${#UNDO[@]} - 1; i >= 0; i--)); do
    wait_for 10 eval "${UNDO[i]}" || { echo "error: could not undo: ${UNDO[i]}" >&2 && status=1; }
  done
  return "$status"
}

end_process() {
  local pid
  if pid=$(pid_of "$1"); then kill "$pid"; fi
  wait_for 30 is_gone "$1"
}

background() {
  spawn "$WORK/$1" "${@:2}"
  undo end_process "$WORK/$1"
}

new_image() { dd if=/dev/urandom of="$1" bs=1M count="$SIZE_MIB" conv=fsync status=none; }

# loop_over NAME FILE. Without direct I/O a loop device would answer from the page cache.
loop_over() {
  ADDRESS[$1]=$(losetup --find --show --direct-io=on "$2")
  undo losetup --detach "${ADDRESS[$1]}"
}

# mounted NAME MOUNT FILE: waits for a FUSE server, and puts a loop device over its file.
mounted() {
  wait_for 20 test -s "$3" || die "$1 did not start: $(cat "$WORK/$1.log")"
  undo umount "$2"
  loop_over "$1" "$3"
}

# nbd_server NAME ARGUMENTS...
nbd_server() {
  background "$1" env TMPDIR="$WORK" nbdkit --foreground --threads 64 --unix "$WORK/$1.sock" --pidfile "$WORK/$1.ready" "${@:2}"
  wait_for 10 test -e "$WORK/$1.ready" || die "nbdkit did not start: $(cat "$WORK/$1.log")"
  ADDRESS[$1]="nbd+unix:///?socket=$WORK/$1.sock"
}

# slow_origin NAME [FILTER PARAMETERS...]: an image of its own behind the delay, and behind FILTER above that.
slow_origin() {
  new_image "$WORK/$1.img"
  nbd_server "$1" ${2:+--filter "$2"} --filter delay file "$WORK/$1.img" rdelay=$ORIGIN_DELAY wdelay=$ORIGIN_DELAY "${@:3}"
}

# larder_volume NAME EXPORT L1_SIZE L2_SIZE [ATTACH_OPTIONS...]: an engine with one volume, by default on a slow origin.
larder_volume() {
  local state=$WORK/$1.state
  [[ -n ${ADDRESS[$1-origin]-} ]] || slow_origin "$1-origin"
  jq --null-input --arg name "$1" --arg l1 "$3" --arg l2 "$4" --arg path "$WORK/l2" \
    '{apiVersion: "larder.dev/v1alpha1", kind: "CachePolicy", metadata: {$name}, spec: {l1: {size: $l1}, l2: {size: $l2, $path}}}' \
    >"$WORK/$1.json"
  background "$1" "$LARDER" engine --policy "$WORK/$1.json" --state-dir "$state"
  wait_for 20 "$LARDER" stats --state-dir "$state" || die "the engine did not start: $(cat "$WORK/$1.log")"
  ADDRESS[$1]=$("$LARDER" attach "$1" --origin "${ADDRESS[$1-origin]}" --export "$2" --state-dir "$state" "${@:5}")
  undo "$LARDER" detach "$1" --state-dir "$state"
}

# rbd_clone NAME: a clone of an image of random bytes, in a Ceph that starts with the first.
rbd_clone() {
  export LARDER_CEPH=$WORK/ceph CEPH_CONF=$WORK/ceph/ceph.conf
  if [[ ! -e $LARDER_CEPH ]]; then
    "$ROOT/hack/setup" ceph
    "$ROOT/hack/ceph" up
    undo "$ROOT/hack/ceph" down
    new_image "$WORK/golden.img"
    rbd import --no-progress "$WORK/golden.img" golden/image
    rbd snap create --no-progress golden/image@v1
  fi
  rbd clone --rbd-default-clone-format 2 golden/image@v1 "volumes/$1"
  ADDRESS[$1-origin]="rbd:volumes/$1?user=larder"
}

# Reads a target twice, which brings it into the fastest tier that it has.
warm() { job "$1" --rw=read --bs=1m --iodepth=2 --loops=2 >/dev/null; }

# The sustained rate is measured once the log is as full as it gets.
prepare_turn() {
  [[ $1 != larder-sustained ]] || job "$1" --rw=randwrite --bs=4k --fsync=1 --ioengine=psync --time_based --runtime=1 >/dev/null
}

# Destaging must not run into the next target's turn, and a burst starts from a clean cache.
end_turn() {
  [[ ! -d $WORK/$1.state ]] || "$LARDER" flush "$1" --state-dir "$WORK/$1.state" 2>/dev/null
}

start_target() {
  [[ -z ${ADDRESS[$1]-} ]] || return 0
  case $1 in
    larder-l1) larder_volume "$1" fuse 256Mi 1Gi && warm "$1" ;;
    larder-l2) larder_volume "$1" fuse 0 1Gi && warm "$1" ;;
    larder) larder_volume "$1" fuse 256Mi 1Gi ;;
    larder-burst) larder_volume "$1" fuse 256Mi 1Gi --l2-mode WriteBack ;;
    larder-sustained) larder_volume "$1" fuse 256Mi 8Mi --l2-mode WriteBack ;;
    larder-ram) larder_volume "$1" fuse 1Gi 2Gi --l1-mode WriteBack ;;
    larder-uncached) larder_volume "$1" fuse 0 0 ;;
    larder-rbd) rbd_clone "$1" && larder_volume "$1" fuse 256Mi 1Gi && warm "$1" ;;
    larder-rbd-uncached) rbd_clone "$1" && larder_volume "$1" fuse 0 0 && warm "$1" ;;
    larder-nbd) larder_volume "$1" nbd 256Mi 1Gi && warm "$1" ;;
    cache-disk) new_image "$WORK/$1.img" && loop_over "$1" "$WORK/$1.img" ;;
    fuse-floor)
      touch "$WORK/$1"
      background "$1" "$FLOOR" "$WORK/$1" "$SIZE_MIB"
      mounted "$1" "$WORK/$1" "$WORK/$1"
      ;;
    nbdkit-cache)
      slow_origin "$1-server" cache cache=writethrough cache-on-read=true
      mkdir "$WORK/$1"
      background "$1" nbdfuse "$WORK/$1/disk" "${ADDRESS[$1-server]}"
      mounted "$1" "$WORK/$1" "$WORK/$1/disk" && warm "$1"
      ;;
    rclone-cache)
      mkdir "$WORK/$1" "$WORK/$1.remote"
      new_image "$WORK/$1.remote/disk"
      background "$1" rclone mount "$WORK/$1.remote" "$WORK/$1" --config /dev/null --vfs-cache-mode full --cache-dir "$WORK/$1.cache"
      mounted "$1" "$WORK/$1" "$WORK/$1/disk" && warm "$1"
      ;;
    nbdkit-cache-nbd) slow_origin "$1" cache cache=writethrough cache-on-read=true && warm "$1" ;;
    nbd-floor) nbd_server "$1" null "${SIZE_MIB}M" ;;
    origin) slow_origin "$1" ;;
    *) die "there is no target $1" ;;
  esac
}
