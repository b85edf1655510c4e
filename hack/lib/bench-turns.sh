# shellcheck shell=bash
# How a row of hack/bench takes turns, and records what it finds. bench-summary.jq describes the records.

record() { jq --null-input --compact-output --arg target "${TARGET-}" "$@" >>"$WORK/records.json"; }

note() { record --arg note "$*" "{\$note}"; }

# figure NAME VALUE UNIT LEAST MOST: a value with a goal of its own. VALUE may be arithmetic, and a bound null.
figure() { record --arg figure "$1" --arg unit "$3" "{\$figure, value: ($2), \$unit, least: $4, most: $5}"; }

# turn FIELDS: what the current target did in its turn.
turn() { record "{\$target} + $1"; }

# alternate COMMAND...: runs it for each TARGET of each ROUND.
# shellcheck disable=SC2153 # bench-row sets TARGETS.
alternate() {
  for ((ROUND = 0; ROUND < ROUNDS; ROUND++)); do
    for TARGET in "${TARGETS[@]}"; do "$@"; done
  done
}

# at_most ROUNDS COMMAND...
at_most() {
  ROUNDS=$((ROUNDS < $1 ? ROUNDS : $1))
  "${@:2}"
}

microseconds() { echo "${EPOCHREALTIME/./}"; }

# The microseconds for which all processors have been busy, from /proc/stat or a copy of it.
busy_microseconds() {
  awk -v tick="$(getconf CLK_TCK)" '$1 == "cpu" { printf "%.0f\n", ($2 + $3 + $4 + $7 + $8) * 1e6 / tick }' "${1:-/proc/stat}"
}

# Prints the 99th percentile of the numbers that it reads.
p99() { sort --numeric-sort | awk '{ values[NR] = $1 } END { print values[int((NR * 99 + 99) / 100)] }'; }

# summarize NAME COMPARISONS
summarize() { jq --slurp --compact-output -L "$ROOT/hack/lib" --arg name "$1" --arg comparisons "$2" --from-file "$ROOT/hack/lib/bench-summary.jq"; }

report() { jq --raw-output -L "$ROOT/hack/lib" --from-file "$ROOT/hack/lib/bench-report.jq"; }

# example_row NAME ARGUMENT...: a program that prints its own report, and fails if it misses its goal.
example_row() {
  local program=${LARDER%/*}/examples/$1 is_missed=false
  [[ -x $program ]] || die "there is no $program; build it with cargo build --release --package larder-cache --example $1"
  "$program" "${@:2}" >"$WORK/output" 2>&1 || is_missed=true
  record --rawfile output "$WORK/output" "{\$output, is_missed: $is_missed}"
}

traces_row() { if [[ -n $TRACES ]]; then example_row replay "$TRACES"; else note "SKIPPED: give --traces"; fi; }
