# shellcheck shell=bash
# The targets that hack/bench runs fio on: Larder in its several modes, its peers, and the floors.

# With the threads that nbdkit has by default: more would only slow its hits.
NBDKIT_CACHE=(--threads 16 --filter cache cache=writethrough cache-on-read=true)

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

# rbd_clone NAME: a clone of an image of random bytes, in a Ceph that starts with the first.
rbd_clone() {
  export LARDER_CEPH=$WORK/ceph CEPH_CONF=$WORK/ceph/ceph.conf
  if [[ ! -e $LARDER_CEPH ]]; then
    "$ROOT/hack/setup" ceph
    undo "$ROOT/hack/ceph" down
    "$ROOT/hack/ceph" up
    new_image "$WORK/golden.img"
    rbd import --no-progress "$WORK/golden.img" golden/image
    rbd snap create --no-progress golden/image@v1
  fi
  rbd clone --rbd-default-clone-format 2 golden/image@v1 "volumes/$1"
  ADDRESS["$1-origin"]="rbd:volumes/$1?user=larder"
}

# Reads a target twice, which brings it into the fastest tier that it has.
warm() { run_fio "${ADDRESS[$1]}" --rw=read --bs=1m --iodepth=2 --loops=2; }

start_target() {
  case $1 in
    larder-l1) larder_volume "$1" 256Mi 1Gi ;;
    larder-l2) larder_volume "$1" 0 1Gi ;;
    larder) larder_volume "$1" 256Mi 1Gi ;;
    larder-burst) larder_volume "$1" 256Mi 1Gi --l2-mode WriteBack ;;
    larder-sustained) larder_volume "$1" 256Mi 8Mi --l2-mode WriteBack ;;
    larder-ram) larder_volume "$1" 1Gi 2Gi --l1-mode WriteBack ;;
    no-cache) larder_volume "$1" 0 0 ;;
    larder-rbd) rbd_clone "$1"; larder_volume "$1" 256Mi 1Gi ;;
    larder-rbd-uncached) rbd_clone "$1"; larder_volume "$1" 0 0 ;;
    larder-nbd) EXPORT=nbd larder_volume "$1" 256Mi 1Gi ;;
    cache-disk) new_image "$WORK/$1.img"; loop_over "$1" "$WORK/$1.img" ;;
    fuse-floor)
      touch "$WORK/$1"
      background "$1" "${LARDER%/*}/examples/fuse_floor" "$WORK/$1" "$SIZE_MIB"
      mounted "$1" "$WORK/$1" "$WORK/$1"
      ;;
    nbdkit-cache)
      slow_origin "$1-server" "${NBDKIT_CACHE[@]}"
      mkdir "$WORK/$1"
      background "$1" nbdfuse "$WORK/$1/disk" "${ADDRESS[$1-server]}"
      mounted "$1" "$WORK/$1" "$WORK/$1/disk"
      ;;
    rclone-cache)
      mkdir "$WORK/$1" "$WORK/$1.remote"
      new_image "$WORK/$1.remote/disk"
      background "$1" rclone mount "$WORK/$1.remote" "$WORK/$1" --config /dev/null --vfs-cache-mode full --cache-dir "$WORK/$1.cache"
      mounted "$1" "$WORK/$1" "$WORK/$1/disk"
      ;;
    nbdkit-cache-nbd) slow_origin "$1" "${NBDKIT_CACHE[@]}" ;;
    nbd-floor) nbd_server "$1" --threads 1 null "${SIZE_MIB}M" ;;
    origin) slow_origin "$1" ;;
    *) die "there is no target $1" ;;
  esac
  case $1 in larder-l[12] | larder-rbd* | larder-nbd | nbdkit-cache* | rclone-cache) warm "$1" ;; esac
}
