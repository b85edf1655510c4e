# shellcheck shell=bash
# Origins and engines for hack/bench. Whatever can be read has a name, and a block device or an NBD URI in ADDRESS.

declare -A ADDRESS
SIZE_MIB=128
ORIGIN_DELAY=1ms

# with_delay DELAY COMMAND...
with_delay() {
  ORIGIN_DELAY=$1
  "${@:2}"
}

# new_image FILE [MIB]
new_image() { dd if=/dev/urandom of="$1" bs=1M count="${2:-$SIZE_MIB}" conv=fsync status=none; }

# spawn_nbdkit NAME ARGUMENTS...
spawn_nbdkit() {
  rm -f "$WORK/$1".{sock,ready}
  spawn "$WORK/$1" env TMPDIR="$WORK" nbdkit --foreground --threads 64 --unix "$WORK/$1.sock" --pidfile "$WORK/$1.ready" "${@:2}"
  ADDRESS[$1]="nbd+unix:///?socket=$WORK/$1.sock"
}

await_nbdkit() { wait_for 10 test -e "$WORK/$1.ready" || die "nbdkit did not start: $(<"$WORK/$1.log")"; }

# nbd_server NAME ARGUMENTS...
nbd_server() {
  undo end_processes TERM "$1"
  spawn_nbdkit "$@"
  await_nbdkit "$1"
}

# delayed NAME ARGUMENTS...: the delay is below any filter that the arguments name.
delayed() { nbd_server "$@" --filter delay rdelay="$ORIGIN_DELAY" wdelay="$ORIGIN_DELAY"; }

# slow_origin NAME [ARGUMENTS...]: an image of random bytes behind the delay.
slow_origin() {
  new_image "$WORK/$1.img"
  delayed "$1" file "$WORK/$1.img" "${@:2}"
}

# on ENGINE COMMAND ARGUMENTS...
on() { "$LARDER" "${@:2}" --state-dir "$WORK/$1.state"; }

# stat_of ENGINE FILTER
stat_of() { on "$1" stats --json | jq "$2"; }

fetched_by() { stat_of "$1" '[.volumes[].originReadBytes] | add'; }

detach_all() {
  local names
  names=$(on "$1" stats --json | jq --raw-output '.volumes[].name') || return
  xargs --no-run-if-empty --max-args 1 --max-procs 16 "$LARDER" detach --state-dir "$WORK/$1.state" <<<"$names"
}

# engine NAME L1_SIZE L2_SIZE [SPEC]: SPEC is more of the policy, as jq writes an object. Its origins must be running.
engine() {
  jq --null-input --arg name "$1" --arg l1 "$2" --arg l2 "$3" --arg path "$WORK/$1.l2" \
    "{apiVersion: \"larder.dev/v1alpha1\", kind: \"CachePolicy\", metadata: {name: \"bench\"},
      spec: ({l1: {size: \$l1}, l2: {size: \$l2, \$path}} * ${4:-{\}})}" >"$WORK/$1.json"
  undo rm -rf --one-file-system "$WORK/$1".{l2,state}
  background "$1" "$LARDER" engine --policy "$WORK/$1.json" --state-dir "$WORK/$1.state"
  wait_for 20 on "$1" stats || die "the engine did not start: $(<"$WORK/$1.log")"
  undo detach_all "$1"
}

# attach ENGINE NAME ORIGIN [OPTIONS...]
attach() { ADDRESS[$2]=$(on "$1" attach "$2" --origin "$3" --export "${EXPORT:-fuse}" "${@:4}"); }

# larder_volume NAME L1_SIZE L2_SIZE [ATTACH_OPTIONS...]: an engine with one volume, on NAME-origin or a new slow one.
larder_volume() {
  [[ -n ${ADDRESS[$1-origin]-} ]] || slow_origin "$1-origin"
  engine "$1" "$2" "$3"
  attach "$1" "$1" "${ADDRESS[$1-origin]}" "${@:4}"
}

# Destaging must not run into the next target's turn, and a burst starts from a clean cache.
settle() { [[ ! -d $WORK/$1.state ]] || on "$1" flush "$1" 2>/dev/null; }
