# shellcheck shell=bash
# Starts a node, runs commands on it and kills it. A node's disk is its folder, and outlives a kill.

# on_node NODE COMMAND...
on_node() {
  local init
  init=$(init_of "$LARDER_CLUSTER/$1/init") || die "$1 is not running"
  nsenter --target "$init" --mount --net --pid --uts --ipc --root --wd env PATH=/opt/tools:/usr/sbin:/usr/bin "${@:2}"
}

load_images() {
  local archive
  for archive in "${@:2}"; do
    on_node "$1" ctr --namespace k8s.io images import - <"$archive" >/dev/null
  done
}

start_node() {
  local node=$1 dir=$LARDER_CLUSTER/$1 scope=()
  node_number "$node" >/dev/null
  is_gone "$dir/init" || die "$node is running already"
  mkdir -p "$dir"/{root,var/{lib,log,tmp}}
  rm -f "$dir/booted"
  # systemd turns a cgroup controller on only while some unit asks for it.
  if has_cgroup_v2 && [[ -d /run/systemd/system ]]; then scope=(systemd-run --quiet --scope --property Delegate=yes); fi
  spawn "$dir/init" "${scope[@]}" unshare --mount --net --uts --ipc --pid --fork --kill-child \
    "$ROOT/hack/testbed/node-init" "$node"
  wait_for 30 test -e "$dir/booted" || die "$node did not start: $(tail -5 "$dir/init.log")"

  in_cluster_network ip link add "$node" up master switch type veth peer eth0 netns "$(pid_of "$dir/init")"
  on_node "$node" ip address add "$(node_address "$node")/24" dev eth0
  on_node "$node" ip link set eth0 up
  on_node "$node" ip route add default via "$GATEWAY"

  wait_for 60 on_node "$node" ctr version || die "containerd did not start: $(tail -5 "$dir/var/log/containerd.log")"
  if [[ ! -e $dir/has-images ]]; then
    load_images "$node" "$IMAGES"/*.tar
    touch "$dir/has-images"
  fi
}

# Ends every process of a node at once, and takes back what a real machine would lose with its power.
kill_node() {
  local node=$1 dir=$LARDER_CLUSTER/$1 loop volumes
  node_number "$node" >/dev/null
  if is_running "$dir/init"; then
    in_cluster_network ip link delete "$node" 2>/dev/null || true
    kill_namespace "$dir/init"
  fi
  mapfile -t volumes < <(engine_loops "$dir/var/lib/larder/pools")
  abort_fuse_under "${volumes[@]}"
  wait_for 60 is_gone "$dir/init" || die "$node does not stop"
  [[ -d $dir ]] || return 0
  # Once more, since an engine may have made a device as it was killed.
  mapfile -t volumes < <(engine_loops "$dir/var/lib/larder/pools")
  for loop in $(loops_over "${volumes[@]}") "${volumes[@]}"; do loop_identity "$loop" || true; done >"$dir/loops"
  detach_loops "$dir/loops"
  remove_cgroups "$dir/cgroups"
}
