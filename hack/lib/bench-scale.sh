# shellcheck shell=bash
# The rows of hack/bench about many volumes, large ones and idle ones.

MANY_VOLUMES=200
IDLE_VOLUMES=100
IDLE_SECONDS=10
ATTACHES=8

# attach_many ENGINE COUNT MIB: each on a file of its own. The engine's ADDRESS becomes all their devices, as fio takes them.
attach_many() {
  local number devices=''
  for ((number = 0; number < $2; number++)); do
    head --bytes "$3M" /dev/urandom >"$WORK/$1-$number.img"
    attach "$1" "$1-$number" "$WORK/$1-$number.img"
    devices+=:${ADDRESS[$1-$number]}
  done
  ADDRESS[$1]=${devices#:}
}

# Without a large io_size, fio would close and open every device whenever it has read their size.
many_volumes_turn() {
  run_fio "${ADDRESS[$TARGET]}" --rw=randread --bs=4k --iodepth=32 --file_service_type=random --norandommap --io_size=1t \
    --runtime="$TURN_SECONDS"
  turn "$(jq '{value: .iops, unit: "/s", p99, cpu}' fio.json)"
}

many_volumes_row() {
  engine 200-volumes 512Mi 1Gi
  attach_many 200-volumes $MANY_VOLUMES 1
  engine one-volume 512Mi 1Gi
  attach_many one-volume 1 $MANY_VOLUMES
  sync --file-system "$WORK"
  warm 200-volumes
  warm one-volume
  note "One fio keeps 32 requests in flight in all, over $MANY_VOLUMES MiB in all."
  served_from 200-volumes l1HitBytes alternate many_volumes_turn
}

attach_turn() {
  local began times=() busy=0 before
  while ((${#times[@]} < ATTACHES)); do
    before=$(busy_microseconds) began=$(microseconds)
    attach pool clone "${ADDRESS[$TARGET]}" --parent-id "$TARGET-$ROUND-${#times[@]}"
    dd if="${ADDRESS[clone]}" of=/dev/null bs=4k count=1 iflag=direct status=none
    times+=($(($(microseconds) - began)))
    busy=$((busy + $(busy_microseconds) - before))
    on pool detach clone --forget
  done
  turn "([$(IFS=, && echo "${times[*]}")] | {value: (sort[length / 2 | floor] / 1000), unit: \"ms\", p99: (max / 1000), cpu: ($busy / length)})"
}

attach_row() {
  nbd_server 16-TiB null 16T
  nbd_server 1-GiB null 1G
  engine pool 256Mi 1Gi
  note "A request is the first attach of a clone, with --parent-id, and its first read."
  alternate attach_turn
}

resident_kib() { awk '$1 == "VmRSS:" { print $2 }' "/proc/$1/status"; }

cpu_ticks() { sed 's/.*) //' "/proc/$1/stat" | awk '{ print $12 + $13 }'; }

idle_row() {
  local pid kib ticks
  engine idle 256Mi 1Gi
  pid=$(pid_of "$WORK/idle")
  # The first volume pays for what all of them share.
  new_image "$WORK/first.img" 1
  attach idle first "$WORK/first.img"
  run_fio "${ADDRESS[first]}" --rw=read --bs=64k
  kib=$(resident_kib "$pid")
  attach_many idle $IDLE_VOLUMES 1
  run_fio "${ADDRESS[idle]}" --rw=read --bs=64k
  sleep 2
  ticks=$(cpu_ticks "$pid")
  sleep $IDLE_SECONDS
  figure "CPU" "($(cpu_ticks "$pid") - $ticks) * 100 / $(getconf CLK_TCK) / $IDLE_SECONDS" "% of a core" null 0.5
  figure "memory for each volume" "($(resident_kib "$pid") - $kib) / $IDLE_VOLUMES" KiB null 1024
  note "The engine's process, with $IDLE_VOLUMES volumes that have each been read once."
}
