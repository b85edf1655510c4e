# shellcheck shell=bash
# shellcheck disable=SC2153 # TARGET, TARGETS and ROUNDS are set by bench-row and bench-turns.sh.
# The rows of hack/bench that run fio, with direct I/O.

# run_fio ADDRESS ARGUMENTS...: leaves its results in fio.json. It copies /proc/stat itself, so that its own start-up
# is not counted.
run_fio() {
  local engine=(--ioengine=nbd --uri="$1")
  [[ $1 != /dev/* ]] || engine=(--ioengine=libaio --direct=1 --invalidate=0 --filename="$1")
  fio --name=fio "${engine[@]}" "${@:2}" --exec_prerun='cat /proc/stat' --exec_postrun='cat /proc/stat' \
    --disk_util=0 --output-format=json --output=fio.out >/dev/null
  sed -n '/^{/,$p' fio.out |
    jq --argjson busy $(($(busy_microseconds fio.postrun.txt) - $(busy_microseconds fio.prerun.txt))) \
      '.jobs[0] | [.read, .write] | max_by(.iops)
      | {iops, mib: (.bw_bytes / 1048576), p99: (.clat_ns.percentile."99.000000" / 1e6), cpu: ($busy / .total_ios)}' >fio.json
}

# fio_turn PATTERN BLOCK_SIZE DEPTH [ARGUMENTS...]: the pattern `commit` is a random write and a flush, timed as one.
fio_turn() {
  local how=(--rw="$1" --bs="$2" --iodepth="$3") value='{value: .mib, unit: "MiB/s"}'
  [[ $1 != commit ]] || how=(--rw=randwrite --sync=dsync "${how[@]:1}")
  [[ $2 != 4k ]] || value='{value: .iops, unit: "/s"}'
  # The sustained rate is measured once the log is as full as it gets. This writes as much as its L2 holds.
  [[ $TARGET != larder-sustained ]] || run_fio "${ADDRESS[$TARGET]}" "${how[@]}" --io_size=8m
  run_fio "${ADDRESS[$TARGET]}" "${how[@]}" --time_based --runtime="$TURN_SECONDS" --randseed=$((ROUND + 1)) "${@:4}"
  turn "$(jq "{p99, cpu} + $value" fio.json)"
  settle "$TARGET"
}

# bytes_not_from ENGINE COUNTER: the bytes that were read, less those that a counter of the volumes accounts for.
bytes_not_from() { stat_of "$1" "[.volumes[] | .readBytes - .$2] | add"; }

# served_from ENGINE COUNTER COMMAND...: fails unless the counter accounts for 99% of what the command reads.
served_from() {
  local read others total='[.volumes[].readBytes] | add'
  read=$(stat_of "$1" "$total") others=$(bytes_not_from "$1" "$2")
  "${@:3}"
  read=$(($(stat_of "$1" "$total") - read)) others=$(($(bytes_not_from "$1" "$2") - others))
  ((others * 100 <= read)) || die "$1 read $read bytes, and $others of them were not $2 as the row says"
}

# fio_row PATTERN BLOCK_SIZE DEPTH
fio_row() {
  local target
  for target in "${TARGETS[@]}"; do start_target "$target"; done
  case ${TARGETS[0]} in
    larder-l2) served_from larder-l2 l2HitBytes alternate fio_turn "$@" ;;
    larder-l1 | larder-nbd | larder-rbd) served_from "${TARGETS[0]}" l1HitBytes alternate fio_turn "$@" ;;
    *) alternate fio_turn "$@" ;;
  esac
}

# Each round has a region of its own, so large that chance repeats next to nothing.
miss_turn() { fio_turn "$@" --offset=$((ROUND + 1))t --size=1t --norandommap; }

# miss_row PATTERN BLOCK_SIZE DEPTH: reads what was never read, through a cache that is full of something else.
miss_row() {
  local target
  for target in "${TARGETS[@]}"; do delayed "$target-origin" pattern $((ROUNDS + 1))T; done
  larder_volume no-cache 0 0
  larder_volume larder-full 256Mi 512Mi
  run_fio "${ADDRESS[larder-full]}" --rw=read --bs=1m --iodepth=4 --size=640m
  note "The cache has been filled once: L2 is $(stat_of larder-full '.pool.l2 | 100 * .usedBytes / .capacityBytes | round')% full."
  local before
  before=$(stat_of larder-full '.volumes[0]')
  if [[ $1 == randread ]]; then served_from larder-full missBytes alternate miss_turn "$@"; else alternate miss_turn "$@"; fi
  note "It fetched $(stat_of larder-full "($before) as \$before | .volumes[0]
    | (.originReadBytes - \$before.originReadBytes) / (.readBytes - \$before.readBytes) * 100 | round / 100") times what was read."
}
