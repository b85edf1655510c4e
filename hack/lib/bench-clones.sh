# shellcheck shell=bash
# Clones of one Debian root filesystem start at once, on an origin whose bandwidth they share.

CLONES=32
CLONES_MIB_PER_SECOND=125
DEBIAN_PACKAGES=systemd,udev,dbus,openssh-client,curl,nginx-light,python3

# Sets GOLDEN to an ext4 image of Debian with bench-start-up in it. It is made once.
golden_image() {
  local suite
  suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
  GOLDEN=$CACHE/bench-debian-$suite-$(cat - "$ROOT/hack/lib/bench-start-up" <<<$DEBIAN_PACKAGES | sha256sum | cut -c1-12).img
  [[ ! -e $GOLDEN ]] || return 0
  say "Making a Debian $suite root filesystem, as $GOLDEN"
  mmdebstrap --quiet --mode=unshare --variant=minbase --include=$DEBIAN_PACKAGES "$suite" "$WORK/debian.tar"
  mkdir -p "$WORK/debian" "$CACHE"
  tar --extract --file "$WORK/debian.tar" --directory "$WORK/debian"
  install "$ROOT/hack/lib/bench-start-up" "$WORK/debian/start-up"
  mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 -d "$WORK/debian" "$WORK/debian.img" 512M >/dev/null
  cp --sparse=always "$WORK/debian.img" "$GOLDEN.new"
  mv "$GOLDEN.new" "$GOLDEN"
  rm -rf "$WORK"/debian*
}

# Each clone keeps its own writes, and reads the rest from the one capped server.
start_clone_origins() {
  local name
  undo end_processes TERM "${@/%/-origin}"
  for name; do spawn_nbdkit "$name-origin" --threads 8 --filter cow nbd socket="$WORK/golden.sock" cow-block-size=4096; done
  for name; do await_nbdkit "$name-origin"; done
}

start_clone() {
  local began
  began=$(microseconds)
  [[ -e $WORK/$1.mount/start-up ]] || mount -t ext4 "${ADDRESS[$1]}" "$WORK/$1.mount"
  chroot "$WORK/$1.mount" /start-up "$START_UP"
  echo $(($(microseconds) - began))
}

# A signal may have cut `start_clones` short, and its jobs ignore SIGINT.
unmount_clones() {
  wait
  local name
  for name; do unmount "$WORK/$name.mount" & done
  wait
  for name; do unmount "$WORK/$name.mount" || return; done
}

# start_clones NAME...: mounts and starts them all at once.
start_clones() {
  local name jobs=() job
  for name; do
    start_clone "$name" >"$WORK/$name.time" &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job" || die "a clone did not start"; done
}

# time_clones NAME...
time_clones() {
  local fetched began busy
  fetched=$(fetched_by clones)
  # The cap lets two seconds' worth through at once after a pause. This uses that up.
  nbdcopy --no-extents --connections 1 --requests 4 "${ADDRESS[golden]}" null:
  began=$(microseconds) busy=$(busy_microseconds)
  start_clones "$@"
  began=$(($(microseconds) - began)) busy=$(($(busy_microseconds) - busy))
  turn "{value: ($began / 1e6), unit: \"s\", p99: ($(cat "$WORK"/clone-*.time | p99) / 1000), cpu: ($busy / $#),
    fetched: ($(fetched_by clones) - $fetched)}"
}

clones_turn() {
  local steps=${#UNDO[@]} names name
  # It has its turn on the clones of larder-warm.
  [[ $TARGET != page-cache ]] || return 0
  mapfile -t names < <(seq --format 'clone-%g' $CLONES)
  start_clone_origins "${names[@]}" first
  if [[ $TARGET == no-cache ]]; then engine clones 0 0; else engine clones 256Mi 1Gi; fi
  for name in "${names[@]}" first; do
    attach clones "$name" "${ADDRESS[$name-origin]}" --parent-id debian
    mkdir -p "$WORK/$name.mount"
  done
  undo unmount_clones "${names[@]}" first
  [[ $TARGET != larder-warm ]] || start_clones first
  time_clones "${names[@]}"
  [[ $TARGET != larder-warm ]] || TARGET=page-cache time_clones "${names[@]}"
  undo_to "$steps"
}

# clones_row [read]
clones_row() {
  START_UP=${1-}
  golden_image
  # The filter counts bits.
  nbd_server golden --readonly --filter rate file "$GOLDEN" rate=$((CLONES_MIB_PER_SECOND * 8))M
  note "Each mounts its clone and runs hack/lib/bench-start-up${1:+ $1}, which is one request."
  note "All share $CLONES_MIB_PER_SECOND MiB/s. Cold is a new pool; warm is after one other clone's start."
  note "page-cache is a second start that reads no device, which no cache can beat."
  alternate clones_turn
}
