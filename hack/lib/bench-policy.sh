# shellcheck shell=bash
# shellcheck disable=SC2153 # TARGET, TARGETS and ROUNDS are set by bench-row and bench-turns.sh.
# The rows of hack/bench that time what a policy promises: limits, rules for files, and learned warm-up.

FILES=100000
LEARNED_READS=1000

# limited NAME QOS: a volume whose origin is far faster than its limits.
limited() {
  nbd_server "$1-origin" pattern 64M
  engine "$1" 256Mi 0 "{qos: $2}"
  attach "$1" "$1" "${ADDRESS[$1-origin]}"
}

# within_a_tenth NAME VALUE UNIT GOAL
within_a_tenth() { figure "$1" "$2" "$3" "($4 * 0.9)" "($4 * 1.1)"; }

# The requests that ended between two times, in milliseconds.
ended_between() { awk -F, -v from="$1" -v to="$2" '$1 >= from && $1 < to { count++ } END { print count + 0 }' burst_lat.1.log; }

qos_row() {
  local how=(--iodepth=32 --time_based --runtime=4) fast_tenths
  limited iops '{iops: {limit: 2000}}'
  run_fio "${ADDRESS[iops]}" --rw=randread --bs=4k "${how[@]}"
  within_a_tenth "a limit of 2000 IOPS" "$(jq .iops fio.json)" /s 2000

  limited bytes '{bytesPerSecond: {limit: "50Mi"}}'
  run_fio "${ADDRESS[bytes]}" --rw=randread --bs=64k "${how[@]}"
  within_a_tenth "a limit of 50 MiB/s" "$(jq .mib fio.json)" MiB/s 50

  limited burst '{iops: {limit: 1000, burst: 4000, burstSeconds: 3}}'
  run_fio "${ADDRESS[burst]}" --rw=randread --bs=4k "${how[@]}" --runtime=6 --write_lat_log=burst
  # The burst lasts for as many tenths of a second as were nearer to its rate than to the limit.
  fast_tenths=$(awk -F, '++count[int($1 / 100)] == 250 { tenths++ } END { print tenths + 0 }' burst_lat.1.log)
  within_a_tenth "a burst of 4000 IOPS" "$(ended_between 500 2500) / 2" /s 4000
  within_a_tenth "which is to last 3 s" "$fast_tenths / 10" s 3
  within_a_tenth "and then give 1000 IOPS" "$(ended_between 4000 6000) / 2" /s 1000
}

obeys_first_rule() {
  local explanation
  explanation=$(on files explain files "$1" --json) || die "cannot explain $1"
  jq --exit-status 'any(.shares[]; .rule == 0 and .bytes > 0)' <<<"$explanation" >/dev/null
}

new_file_row() {
  local mount=$WORK/files.mount folder began deadline
  mkfs.ext4 -q -b 4096 -N $((2 * FILES)) "$WORK/files.img" 1G >/dev/null
  engine files 256Mi 1Gi '{rules: [
    {match: {extensions: ["mp4"]}, l1: {mode: "Exclude"}, l2: {mode: "Exclude"}},
    {match: {paths: ["/data/**"]}, l1: {mode: "Exclude"}}]}'
  attach files files "$WORK/files.img"
  mount_at "${ADDRESS[files]}" "$mount"
  for folder in "$mount"/data/{1..100}; do
    mkdir -p "$folder"
    head --bytes $((FILES / 100)) /dev/zero | split --bytes 1 --suffix-length 3 - "$folder/"
  done
  for ((ROUND = 0; ROUND < 2 * ROUNDS; ROUND++)); do
    dd if=/dev/urandom of="$mount/data/50/$ROUND.mp4" bs=64k count=1 conv=fsync status=none
    began=$(microseconds) deadline=$((SECONDS + 20))
    until obeys_first_rule "/data/50/$ROUND.mp4" || ((SECONDS > deadline)); do sleep 0.02; done
    figure "until explain shows its rule" "($(microseconds) - $began) / 1e6" s null 2
    sleep 0.5
  done
  note "The $FILES others meet another rule, and were made just before."
}

# Attaches the target, and reads the same scattered blocks as every time.
start_up() {
  local how=()
  [[ $TARGET != learned ]] || how=(--warm learned)
  attach "$TARGET" "$TARGET" "${ADDRESS[$TARGET-origin]}" "${how[@]}"
  run_fio "${ADDRESS[$TARGET]}" --rw=randread --bs=16k --iodepth=1 --number_ios=$LEARNED_READS --randseed=1
}

learned_turn() {
  local began busy
  began=$(microseconds) busy=$(busy_microseconds)
  start_up
  turn "{value: (($(microseconds) - $began) / 1e6), unit: \"s\", p99: $(jq .p99 fio.json),
    cpu: (($(busy_microseconds) - $busy) / $LEARNED_READS), fetched: $(fetched_by "$TARGET")}"
  # An attach without --keep-cache drops the lines of the last one.
  (($(fetched_by "$TARGET") >= LEARNED_READS * 16384)) || die "the cache of $TARGET was not cold"
  on "$TARGET" detach "$TARGET"
}

learned_row() {
  for TARGET in "${TARGETS[@]}"; do
    delayed "$TARGET-origin" pattern 8G
    engine "$TARGET" 256Mi 1Gi
  done
  TARGET=learned
  start_up
  on learned detach learned
  note "From before the attach to the last of $LEARNED_READS scattered reads of 16 KiB, cache cold."
  alternate learned_turn
}
