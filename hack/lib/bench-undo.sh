# shellcheck shell=bash
# All that a row of hack/bench starts is undone, last first, however the row ends.

UNDO=()

undo() { UNDO+=("$(printf '%q ' "$@")"); }

# undo_to COUNT: leaves only the first so many steps.
undo_to() {
  local status=0
  while ((${#UNDO[@]} > $1)); do
    wait_for 10 eval "${UNDO[-1]}" || { echo "error: could not undo: ${UNDO[-1]}" >&2 && status=1; }
    unset 'UNDO[-1]'
  done
  return "$status"
}

# end_processes SIGNAL NAME...
end_processes() {
  local name pid
  for name in "${@:2}"; do
    if pid=$(pid_of "$WORK/$name"); then kill "-$1" "$pid"; fi
  done
  for name in "${@:2}"; do wait_for 30 is_gone "$WORK/$name" || return; done
}

# background NAME COMMAND...
background() {
  undo end_processes TERM "$1"
  spawn "$WORK/$1" "${@:2}"
}

unmount() { ! findmnt --mountpoint "$1" >/dev/null || umount "$1"; }

# mount_at DEVICE FOLDER
mount_at() {
  mkdir -p "$2"
  undo unmount "$2"
  mount -t ext4 "$1" "$2"
}
