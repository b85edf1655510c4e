# shellcheck shell=bash
# Background processes that outlive the script that starts them. Each is remembered in a file by its id and its start
# time, so that an id which the kernel has since given to another process is never signalled.

start_time() {
  local stat
  stat=$(cat "/proc/$1/stat" 2>/dev/null) || return 1
  read -ra stat <<<"${stat##*) }"
  [[ ${stat[0]} != Z ]] && echo "${stat[19]}"
}

# spawn NAME COMMAND...: NAME is a path, to which .pid and .log are added.
spawn() {
  local name=$1
  shift
  setsid "$@" >>"$name.log" 2>&1 </dev/null &
  echo "$! $(start_time $!)" >"$name.pid"
  disown
}

# Prints the id of a spawned process, or fails when it is gone.
pid_of() {
  local pid started
  [[ -f $1.pid ]] && read -r pid started <"$1.pid" && [[ $(start_time "$pid") == "$started" ]] && echo "$pid"
}

is_running() { pid_of "$1" >/dev/null; }
is_gone() { ! is_running "$1"; }

# For a spawned `unshare --pid --fork`: prints the id of the first process in its namespace.
init_of() {
  local pid
  pid=$(pid_of "$1") && pgrep --parent "$pid"
}

# The kernel kills all of a process namespace with its first process, and `unshare` ends when they are gone.
kill_namespace() {
  local init
  if init=$(init_of "$1"); then kill -KILL "$init"; fi
}
