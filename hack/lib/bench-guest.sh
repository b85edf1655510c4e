# shellcheck shell=bash
# Larder on ublk against the kernel's own caches, in the QEMU guest. guest-bench is the guest's side.

# Emulation slows all work down, so the origin is slowed too.
GUEST_MIB_PER_SECOND=16

# guest_row reads|clones
guest_row() {
  local tools origin=if=virtio,format=raw,snapshot=on
  "$ROOT/hack/setup" guest
  golden_image
  mapfile -t tools < <(command -v fio mkfs.ext4 dmsetup make-bcache)
  ln -s "$LARDER" "$WORK/larder"
  "$ROOT/hack/guest" pack "$WORK/root" 'ublk_drv crc32c_generic ext4 dm-cache dm-cache-smq bcache' \
    "$ROOT/hack/lib/guest-bench" "${tools[@]}" "$WORK/larder"
  truncate --size 8G "$WORK/cache.img"
  note "Under emulation, which makes CPU work look far dearer than it is. One processor."
  if [[ $1 == clones ]]; then
    origin+=,throttling.bps-total=$((GUEST_MIB_PER_SECOND << 20))
    note "The clones are read-only, run a short start-up and share $GUEST_MIB_PER_SECOND MiB/s. All start cold."
  fi
  TMPDIR=$WORK timeout --foreground 30m "$ROOT/hack/guest" boot "$WORK/root" "guest-bench $1 $ROUNDS $TURN_SECONDS $CLONES" -m 2048 \
    -drive "file=$GOLDEN,$origin" -drive "file=$WORK/cache.img,if=virtio,format=raw,cache=unsafe" </dev/null >guest.out 2>kernel.log
  grep -q '^the command ended with status 0' kernel.log || die "guest-bench failed: $(tail -n 20 kernel.log)"
  jq --compact-output . guest.out >>"$WORK/records.json"
}
