# shellcheck shell=bash
# Loop devices belong to the machine, not to a namespace, so a node that is killed leaves its own behind. These
# functions tell a node's devices from everyone else's by what the node's processes have mounted or hold open.

# Prints the /proc folder of each process in the cgroups that RECORD lists.
processes_in() {
  find "$(head -1 "$1")" -name cgroup.procs -exec cat {} + 2>/dev/null | sed 's|^|/proc/|'
}

# Prints the ids of the FUSE connections that the given processes have mounted or serve.
fuse_connections_of() {
  local process
  for process; do
    sed -n 's/^[0-9]* [0-9]* 0:\([0-9]*\) .* - fuse[. ].*/\1/p' "$process/mountinfo" || true
    find "$process/fd" -lname /dev/fuse -printf "$process/fdinfo/%f\n" |
      xargs -r sed -n 's/^fuse_connection:\s*//p' || true
  done 2>/dev/null | sort -u
}

# Prints the loop devices that the given processes have mounted, bound to a path or opened.
loops_used_by() {
  local process
  for process; do
    grep -ow 'loop[0-9]\+' "$process/mountinfo" || true
    find "$process/fd" -lname '/dev/loop[0-9]*' -printf '%l\n' | cut -d/ -f3 || true
  done 2>/dev/null | sort -u
}

# A loop device's name is reused, its sequence number never.
loop_identity() { [[ -d /sys/block/$1/loop ]] && echo "$1 $(<"/sys/block/$1/diskseq")"; }

# Prints the loop devices whose file is on one of the given FUSE connections.
loops_over_fuse() {
  local connections=" $* " name device
  timeout 10 losetup --list --raw --noheadings --output NAME,BACK-MAJ:MIN | sed 's/\\x20//g' |
    while read -r name device; do
      if [[ $device == 0:* && $connections == *" ${device#0:} "* ]]; then echo "${name#/dev/}"; fi
    done
}

# The kubelet holds each block volume open through a loop device of its own, whose file is named after the pod.
loops_of_kubelet() {
  local kubelet=$1 pod
  for pod in "$kubelet"/plugins/kubernetes.io/csi/volumeDevices/*/dev/*; do
    grep -lsF "/${pod##*/}" /sys/block/loop*/loop/backing_file | cut -d/ -f4 || true
  done
}

# Fails every request on the given FUSE connections, so that nothing waits for a server that is about to die.
abort_fuse() {
  (($#)) || return 0
  # shellcheck disable=SC2016 # expanded by the inner shell
  unshare --mount bash -c '
    mountpoint -q /sys/fs/fuse/connections || mount -t fusectl fusectl /sys/fs/fuse/connections
    for id; do echo 1 2>/dev/null >"/sys/fs/fuse/connections/$id/abort" || true; done' - "$@"
}

is_detached() { [[ $(loop_identity "$1") != "$1 $2" ]]; }

# Detaches the loop devices that RECORD identifies. One that is under another goes when the upper one has.
detach_loops() {
  local record=$1 name sequence
  [[ -f $record ]] || return 0
  while read -r name sequence; do
    is_detached "$name" "$sequence" || losetup --detach "/dev/$name" || true
  done <"$record"
  while read -r name sequence; do
    wait_for 20 is_detached "$name" "$sequence" || die "/dev/$name is still in use"
  done <"$record"
  rm "$record"
}
