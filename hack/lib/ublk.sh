# shellcheck shell=bash
# The ublk export in the QEMU guest, whose kernel has the driver. The caller sets WORK to an empty folder.

. "$ROOT/hack/lib/bench-turns.sh"

# pack_ublk_guest PROGRAM...
pack_ublk_guest() {
  local tools
  mapfile -t tools < <(command -v fio mkfs.ext4 e2fsck debugfs resize2fs mkfs.xfs xfs_repair)
  "$ROOT/hack/guest" pack "$WORK/root" 'ublk_drv loop fuse crc32c_generic ext4 xfs' "$ROOT/hack/lib/guest-ublk" "${tools[@]}" "$@"
}

# in_ublk_guest ARGUMENT...: runs guest-ublk. The guest has two processors, so that a device has two queues.
in_ublk_guest() {
  timeout --foreground 30m "$ROOT/hack/guest" boot "$WORK/root" "guest-ublk $*" -m 1024 -smp "${PROCESSORS:-2}" </dev/null 2>"$WORK/kernel.log" |
    sed --unbuffered 's/\r$//' &&
    grep -q '^the command ended with status 0' "$WORK/kernel.log" && return
  tail -n 60 "$WORK/kernel.log" >&2
  die "guest-ublk $* failed"
}

# compare_ublk_with_fuse ROUNDS SECONDS. With two processors, it would measure how the host schedules them.
compare_ublk_with_fuse() {
  local row
  PROCESSORS=1 in_ublk_guest compare "$@" >"$WORK/turns"
  cut -d' ' -f2-4 "$WORK/turns" | uniq | while read -r row; do
    grep -F " $row " "$WORK/turns" |
      jq --raw-input 'split(" ") | (.[4:] | map(tonumber)) as [$requests, $kib, $p99] | {target: .[0], p99: ($p99 / 1000)}
        + if .[2] == "4k" then {value: $requests, unit: "/s"} else {value: ($kib / 1024), unit: "MiB/s"} end' |
      summarize "$row" 'ublk fuse' | report
  done
}
