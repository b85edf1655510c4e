# shellcheck shell=bash
# Loop devices belong to the machine, not to a namespace, so a node that is killed leaves its own behind. They are told
# from everyone else's by the random names of their files, which only that node has recorded.

# A loop device's name is reused, its sequence number never.
loop_identity() { [[ -d /sys/block/$1/loop ]] && echo "$1 $(<"/sys/block/$1/diskseq")"; }

# An engine names a device's file after a token, which it records in its state directory before it makes the device.
engine_loops() {
  local pools=$1 loop token
  { grep -Hs . /sys/block/loop*/loop/backing_file || true; } |
    sed -nE 's|^/sys/block/([^/]*)/.*:/larder-([0-9a-f]{16,}).*|\1 \2|p' | while read -r loop token; do
    if grep -rqsF "$token" "$pools"; then echo "$loop"; fi
  done
}

# Prints the loop devices whose file is one of the given ones. The kubelet holds each block volume open with such a one.
loops_over() {
  (($#)) || return 0
  local files name device inode
  files=$(cd /dev && stat --format ' %Hd:%Ld/%i ' "$@")
  timeout 10 losetup --list --noheadings --output NAME,BACK-MAJ:MIN,BACK-INO | while read -r name device inode; do
    if [[ $files == *" $device/$inode "* ]]; then echo "${name#/dev/}"; fi
  done
}

# Fails all I/O of loop devices that are over FUSE, so that no dying process waits for a server that died first.
abort_fuse_under() {
  local loop device
  for loop; do
    read -r device < <(timeout 5 losetup --noheadings --output BACK-MAJ:MIN "/dev/$loop") || continue
    [[ $device == 0:* ]] || continue
    unshare --mount sh -c "cd /sys/fs/fuse && { mountpoint -q connections || mount -t fusectl fusectl connections; } &&
      echo 1 >connections/${device#0:}/abort" || true
  done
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
