# shellcheck shell=bash
# What every script under hack/ starts with: strict mode, the places it works in, and how it talks.

set -euo pipefail

ROOT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
# Slow things that outlive a checkout: the cluster's programs and the images.
CACHE=${LARDER_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/larder}
# The Go programs, in a folder that changes whenever their versions or their build does.
TOOLS=$CACHE/tools-$(cat "$ROOT"/hack/tools/{go.mod,go.sum} | sha256sum | cut -c1-12)
export LARDER_TOOLS=$TOOLS

say() { printf '[%2d:%02d] %s\n' $(((EPOCHSECONDS - LARDER_STARTED) / 60)) $(((EPOCHSECONDS - LARDER_STARTED) % 60)) "$*" >&2; }
export LARDER_STARTED=${LARDER_STARTED:-$EPOCHSECONDS}

die() {
  echo "error: $*" >&2
  exit 1
}

is_root() { [[ $EUID == 0 ]]; }

# Prints the comment at the top of the running script.
usage() { sed -n '2,/^[^#]/s/^# \?//p' "$0"; }

# wait_for SECONDS COMMAND...: tries the command until it succeeds, and fails once the time is up.
wait_for() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}
