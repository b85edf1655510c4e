# shellcheck shell=bash
# A cgroup of its own for each node, on cgroup v1 and v2 hosts, as near to the caller's as the kubelet allows.

has_cgroup_v2() { [[ -f /sys/fs/cgroup/cgroup.controllers ]]; }

# Prints the controllers of each v1 hierarchy, as mount takes them, and the caller's place in it.
v1_hierarchies() { awk -F: '$2 != "" { print $2, $3 }' /proc/self/cgroup; }

# Under v2 a cgroup with processes in it cannot pass controllers on, so the caller's own will not do.
v2_parent() {
  local dir controller
  dir=/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)
  while [[ $dir == /sys/fs/cgroup* ]]; do
    for controller in cpu cpuset memory pids; do
      grep -qw $controller "$dir/cgroup.subtree_control" || { dir=${dir%/*} && continue 2; }
    done
    echo "$dir"
    return
  done
  die "no cgroup above this process delegates cpu, cpuset, memory and pids, which the kubelet needs"
}

# join_new_cgroup NAME RECORD: moves this shell to a new cgroup, and lists the folders that it made in RECORD.
join_new_cgroup() {
  local name=$1 record=$2 controllers own dir
  if has_cgroup_v2; then
    dir=$(v2_parent)/$name
    echo "$dir" >>"$record"
    mkdir "$dir"
    echo $$ >"$dir/cgroup.procs"
    return
  fi
  while read -r controllers own; do
    dir=/sys/fs/cgroup/${controllers#name=}${own%/}/$name
    echo "$dir" >>"$record"
    mkdir "$dir"
    if [[ -f $dir/cpuset.cpus ]]; then
      cat "$dir/../cpuset.cpus" >"$dir/cpuset.cpus"
      cat "$dir/../cpuset.mems" >"$dir/cpuset.mems"
    fi
    echo $$ >"$dir/cgroup.procs"
  done <<<"$(v1_hierarchies)"
}

# Inside a cgroup namespace: mounts at DIR what a host would have at /sys/fs/cgroup.
mount_cgroups() {
  local dir=$1 controllers controller
  if has_cgroup_v2; then
    mount -t cgroup2 cgroup2 "$dir"
    mkdir "$dir/init"
    echo $$ >"$dir/init/cgroup.procs"
    wait_for 5 delegate_controllers "$dir"
    return
  fi
  mount -t tmpfs cgroups "$dir"
  while read -r controllers _; do
    mkdir "$dir/${controllers#name=}"
    mount -t cgroup -o "${controllers/#name=/none,name=}" cgroup "$dir/${controllers#name=}"
    [[ $controllers == *,* ]] || continue
    for controller in ${controllers//,/ }; do ln -s "$controllers" "$dir/$controller"; done
  done <<<"$(v1_hierarchies)"
}

delegate_controllers() { sed 's/\</+/g' "$1/cgroup.controllers" >"$1/cgroup.subtree_control"; }

remove_cgroups() {
  local record=$1 dir
  [[ -f $record ]] || return 0
  while read -r dir; do
    [[ ! -d $dir ]] || wait_for 10 find "$dir" -depth -type d -delete || die "cannot remove the cgroup $dir"
  done <"$record"
  rm "$record"
}
