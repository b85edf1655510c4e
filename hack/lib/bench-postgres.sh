# shellcheck shell=bash
# shellcheck disable=SC2153 # TARGET, TARGETS and ROUNDS are set by bench-row and bench-turns.sh.
# pgbench, with four times as much data as PostgreSQL has memory, on an origin that takes three requests at a time.

POSTGRES_MIB=128
# Each step of scale is 15 MiB of tables and indexes.
POSTGRES_SCALE=35
POSTGRES_CLIENTS=8
AS_NOBODY=(setpriv --reuid nobody --regid nogroup --clear-groups)

# start_postgres NAME FOLDER [CGROUP]: it listens on a socket in the folder NAME.pg, and nowhere else.
start_postgres() {
  install --directory --owner nobody --mode 700 "$WORK/$1.pg"
  undo end_processes INT "$1-postgres"
  # shellcheck disable=SC2016 # For the inner shell.
  spawn "$WORK/$1-postgres" sh -c '{ [ -z "$0" ] || echo $$ >"$0/cgroup.procs"; } && exec "$@"' "${3-}" "${AS_NOBODY[@]}" \
    postgres -D "$2" -k "$WORK/$1.pg" -c listen_addresses= -c shared_buffers=$((POSTGRES_MIB / 4))MB -c autovacuum=off \
    -c max_connections=20 -c max_wal_size=512MB
  wait_for 60 pg_isready --host "$WORK/$1.pg" || die "PostgreSQL did not start: $(tail -5 "$WORK/$1-postgres.log")"
}

# run_pgbench NAME ARGUMENTS...
run_pgbench() { pgbench --host "$WORK/$1.pg" --username bench "${@:2}" postgres >pgbench.out 2>&1 || die "pgbench failed: $(tail -5 pgbench.out)"; }

# Leaves a filesystem with the database in $SHARED/postgres.img, for both rows.
make_database() {
  local steps=${#UNDO[@]}
  [[ ! -e $SHARED/postgres.img ]] || return 0
  install --directory --owner nobody "$WORK/seed"
  "${AS_NOBODY[@]}" initdb --no-sync --auth trust --username bench "$WORK/seed/data" >/dev/null
  start_postgres seed "$WORK/seed/data"
  run_pgbench seed --initialize --scale $POSTGRES_SCALE
  undo_to "$steps"
  # This drops the log of the loading, which is as large as the data.
  "${AS_NOBODY[@]}" pg_resetwal "$WORK/seed/data" >/dev/null
  mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 -d "$WORK/seed" "$WORK/seed.img" 1536M >/dev/null
  rm -rf "$WORK/seed"
  mv "$WORK/seed.img" "$SHARED/postgres.img"
}

# memory_cgroup NAME: sets CGROUP to a new one that holds POSTGRES_MIB, page cache included, and does not swap.
memory_cgroup() {
  local name=${SHARED##*/}-$1 limit=memory.limit_in_bytes swap=memory.swappiness
  if has_cgroup_v2; then
    CGROUP=$(v2_parent)/$name limit=memory.max swap=memory.swap.max
  else
    CGROUP=/sys/fs/cgroup/memory$(v1_hierarchies | awk '$1 == "memory" { print $2 }')/$name
  fi
  mkdir "$CGROUP"
  undo rmdir "$CGROUP"
  echo $((POSTGRES_MIB << 20)) >"$CGROUP/$limit"
  [[ ! -e $CGROUP/$swap ]] || echo 0 >"$CGROUP/$swap"
}

start_database() {
  cp --sparse=always "$SHARED/postgres.img" "$WORK/$1.img"
  sync "$WORK/$1.img"
  delayed "$1-origin" --threads 3 file "$WORK/$1.img"
  case $1 in
    larder) larder_volume "$1" 64Mi 3Gi ;;
    larder-write-back) larder_volume "$1" 64Mi 3Gi --l2-mode WriteBack ;;
    no-cache) larder_volume "$1" 0 0 ;;
  esac
  if [[ $1 == no-cache ]]; then
    run_fio "${ADDRESS[$1]}" --rw=randread --bs=8k --iodepth=32 --time_based --runtime=1
    note "The origin has $ORIGIN_DELAY of delay, and gave $(jq '.iops | round' fio.json) reads a second at depth 32."
  fi
  mount_at "${ADDRESS[$1]}" "$WORK/$1.mount"
  # This warms the cache, and not the page cache.
  find "$WORK/$1.mount/data/base" -type f -size +1M -exec dd if={} of=/dev/null bs=4M iflag=direct status=none \;
  memory_cgroup "$1"
  start_postgres "$1" "$WORK/$1.mount/data" "$CGROUP"
  run_pgbench "$1" --no-vacuum --builtin select-only --client $POSTGRES_CLIENTS --time $((2 * TURN_SECONDS))
}

postgres_turn() {
  local busy count rate
  busy=$(busy_microseconds)
  run_pgbench "$TARGET" --no-vacuum --builtin "$1" --protocol prepared --client $POSTGRES_CLIENTS --time $((4 * TURN_SECONDS)) --log
  busy=$(($(busy_microseconds) - busy))
  count=$(cat pgbench_log.* | wc --lines) rate=$(awk '$1 == "tps" { print $3 }' pgbench.out)
  turn "{value: $rate, unit: \"/s\", p99: ($(cut -d' ' -f3 pgbench_log.* | p99) / 1000), cpu: ($busy / $count)}"
  rm pgbench_log.*
  sync --file-system "$WORK/$TARGET.mount"
  settle "$TARGET"
}

# postgres_row SCRIPT
postgres_row() {
  local target
  PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort --version-sort | tail -1):$PATH
  make_database
  for target in "${TARGETS[@]}"; do start_database "$target"; done
  note "$(du --summarize -m "$WORK/no-cache.mount/data/base" | cut -f1) MiB of data, $POSTGRES_MIB MiB for PostgreSQL and its page cache," \
    "$POSTGRES_CLIENTS clients."
  note "The cache is warm, with 64 MiB of L1. A request is a transaction."
  [[ $1 == select-only ]] || note "What is dirty after a turn of $((4 * TURN_SECONDS)) s is written out between turns."
  alternate postgres_turn "$1"
}
