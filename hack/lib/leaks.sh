# shellcheck shell=bash
# Finds what a run left on the machine, by comparing before and after. It only reports: it removes nothing.

# A namespace lasts as long as a process is in it or a mount holds it, so these lists cover namespaces too.
machine_inventory() {
  local environment loop
  {
    # Every process of the run inherits its mark, but for those in a node's pods, which keep the node's cgroup alive.
    for environment in $(grep -lsxzF "LARDER_RUN=$LARDER_RUN_MARK" /proc/[0-9]*/environ || true); do
      ps -o pid=,args= -p "${environment//[^0-9]/}" | sed 's/^ */process /' || true
    done
    findmnt --raw --noheadings --output TARGET,FSTYPE | sed 's/^/mount /'
    for loop in /sys/block/loop*/loop; do
      [[ ! -d $loop ]] || echo "loop device $(cut -d/ -f4 <<<"$loop") $(cat "$loop/../diskseq" "$loop/backing_file" | xargs)"
    done
    find /sys/fs/cgroup -type d -name 'larder-*' -prune -printf 'cgroup %p\n' || true
  } 2>/dev/null | sort
}

start_watching_for_leaks() {
  LARDER_RUN_MARK=$$-$EPOCHSECONDS
  INVENTORY_BEFORE=$(machine_inventory)
  export LARDER_RUN=$LARDER_RUN_MARK
}

leaks() { comm -13 <(echo "$INVENTORY_BEFORE") <(machine_inventory); }
has_no_leaks() { [[ -z $(leaks) ]]; }

check_for_leaks() {
  unset LARDER_RUN
  if wait_for 5 has_no_leaks; then
    say "No process, mount, loop device, cgroup or namespace is left behind"
  else
    echo "These appeared during the run and are still there:" >&2
    leaks >&2
    return 1
  fi
}
