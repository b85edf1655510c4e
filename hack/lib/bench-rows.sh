# shellcheck shell=bash
# The rows of hack/bench: name | the command that measures | Larder's target, and what it is compared with.
#
# `a=2` says that Larder must be at least twice as fast as the target a, and `a/b=2` as the better of a and b.
# `c:a` compares another of Larder's targets, c, with a. An origin has 1 ms of delay unless the row says otherwise.

# shellcheck disable=SC2034 # For hack/bench.
ROWS=(
  'L1 hits, 4 KiB, depth 32 | fio_row randread 4k 32 | larder-l1 fuse-floor=0.85 nbdkit-cache/rclone-cache=5'
  'L1 hits, 4 KiB, depth 1 | fio_row randread 4k 1 | larder-l1 fuse-floor=0.85 nbdkit-cache origin'
  'L1 hits, 1 MiB, depth 4 | fio_row read 1m 4 | larder-l1 fuse-floor=0.85 nbdkit-cache'
  'L1 hits over NBD, 4 KiB, depth 32 | fio_row randread 4k 32 | larder-nbd nbdkit-cache-nbd nbd-floor'
  'L2 hits, 4 KiB, depth 32 | fio_row randread 4k 32 | larder-l2 cache-disk=0.6 nbdkit-cache=2'
  'L2 hits, 1 MiB, depth 4 | fio_row read 1m 4 | larder-l2 cache-disk=0.6 nbdkit-cache'
  'All misses, 4 KiB, depth 32, 2 ms | with_delay 2ms miss_row randread 4k 32 | larder-full no-cache=0.9'
  'Cold sequential, 64 KiB, depth 1, 2 ms | with_delay 2ms miss_row read 64k 1 | larder-full no-cache=3'
  'Cold sequential, 1 MiB, depth 1, 2 ms | with_delay 2ms miss_row read 1m 1 | larder-full no-cache'
  'Write-through, 4 KiB, depth 32, 2 ms | with_delay 2ms fio_row randwrite 4k 32 | larder no-cache=0.9 nbdkit-cache=5'
  'L2 write-back, 4 KiB and a flush, a burst | fio_row commit 4k 1 | larder-burst cache-disk=0.6 larder'
  'L2 write-back, 4 KiB and a flush, at maxDirty | fio_row commit 4k 1 | larder-sustained larder'
  'L1 write-back, 4 KiB, depth 1, a burst | fio_row randwrite 4k 1 | larder-ram larder'
  'A warm RBD clone, 4 KiB, depth 32 | fio_row randread 4k 32 | larder-rbd larder-rbd-uncached=8'
  'pgbench, select-only | at_most 3 postgres_row select-only | larder no-cache=5'
  'pgbench, read-write | at_most 3 postgres_row tpcb-like | larder-write-back no-cache=3 larder:no-cache'
  '32 Debian clones start | at_most 3 clones_row | larder-cold no-cache=10 larder-warm:no-cache page-cache:no-cache'
  '32 Debian clones read their libraries | at_most 1 clones_row read | larder-cold no-cache larder-warm:no-cache page-cache:no-cache'
  'Guest, warm reads, 4 KiB, depth 32 | at_most 3 guest_row reads | larder-l2 dm-cache bcache larder-l1:dm-cache larder-l1:bcache'
  'Guest, 32 Debian clones start | at_most 1 guest_row clones | larder-cold dm-cache=1 bcache=1'
  '200 volumes, L1 hits, 4 KiB, depth 32 | many_volumes_row | 200-volumes one-volume=0.8'
  'Attaching a 16 TiB clone | attach_row | 16-TiB 1-GiB=0.8'
  'An idle engine | idle_row |'
  'The index of 1 TiB | example_row index_memory |'
  'Hit ratios on traces | traces_row |'
  'QoS | qos_row |'
  'A rule for a new file among 100,000 | new_file_row |'
  'A learned start-up, depth 1, 5 ms | with_delay 5ms at_most 3 learned_row | learned not-learned=3'
)
