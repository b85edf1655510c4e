# shellcheck shell=bash
# A disk that answers like network storage, which all nodes mount at /mnt/slow: ext4 on a loop device on nbdfuse on
# nbdkit's delay filter. The kernel counts its reads, so a cache can be judged without taking its word.

SLOW=$LARDER_CLUSTER/slow

start_slow_disk() {
  local device
  mkdir -p "$SLOW"/{fuse,mount}
  truncate --size 8G "$SLOW/disk"
  mkfs.ext4 -q -E lazy_itable_init=0 "$SLOW/disk"
  spawn "$SLOW/server" nbdfuse "$SLOW/fuse/disk" --socket-activation \
    nbdkit --exit-with-parent --threads 64 --filter delay file "$SLOW/disk" rdelay="$SLOW_DISK_DELAY" wdelay="$SLOW_DISK_DELAY"
  wait_for 10 test -e "$SLOW/fuse/disk" || die "the slow disk did not start: $(<"$SLOW/server.log")"
  device=$(losetup --find --show --direct-io=on "$SLOW/fuse/disk")
  loop_identity "${device#/dev/}" >"$SLOW/loops"
  mount "$device" "$SLOW/mount"
}

slow_reads() {
  local name sectors
  read -r name _ <"$SLOW/loops"
  read -r _ _ sectors _ <"/sys/block/$name/stat"
  echo $((sectors * 512))
}

# Removing the mount point also ends the copies of the mount that other mount namespaces have made since.
unmount() {
  if findmnt --mountpoint "$1" >/dev/null; then umount "$1" || return; fi
  rm -df "$1"
}

stop_slow_disk() {
  wait_for 10 unmount "$SLOW/mount" || die "$SLOW/mount is still in use"
  detach_loops "$SLOW/loops"
  wait_for 10 unmount "$SLOW/fuse" || die "$SLOW/fuse is still in use"
  wait_for 10 is_gone "$SLOW/server" || kill -KILL "$(pid_of "$SLOW/server")"
}
