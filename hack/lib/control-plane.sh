# shellcheck shell=bash
# Starts and stops the control plane, whose network namespace is also the switch between the nodes.

CONTROL_PLANE=$LARDER_CLUSTER/control-plane

in_cluster_network() { nsenter --target "$(pid_of "$CONTROL_PLANE/init")" --net "$@"; }

make_credentials() (
  cd "$CONTROL_PLANE" || exit
  local new=(openssl req -x509 -days 30 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256) token
  "${new[@]}" -subj /CN=testbed -keyout ca.key -out ca.crt 2>/dev/null
  "${new[@]}" -subj /CN=kubernetes -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key \
    -addext basicConstraints=CA:FALSE -addext "subjectAltName=IP:$API_SERVER" 2>/dev/null
  openssl ecparam -name prime256v1 -genkey -noout -out accounts.key
  token=$(openssl rand -hex 16)
  echo "$token,admin,admin,system:masters" >tokens.csv
  cat >"$LARDER_CLUSTER/kubeconfig" <<END
apiVersion: v1
kind: Config
current-context: testbed
contexts: [{name: testbed, context: {cluster: testbed, user: admin}}]
clusters: [{name: testbed, cluster: {server: "https://$API_SERVER", certificate-authority-data: $(base64 -w0 ca.crt)}}]
users: [{name: admin, user: {token: "$token"}}]
END
)

# Writes a kubectl and a helm that reach this cluster from any shell, and keep their caches in its folder.
make_clients() {
  local client
  mkdir "$LARDER_CLUSTER/bin"
  for client in kubectl helm; do
    cat >"$LARDER_CLUSTER/bin/$client" <<END
#!/bin/sh
export HOME='$LARDER_CLUSTER' KUBECONFIG='$LARDER_CLUSTER/kubeconfig' PATH='$IMAGES/plugins':"\$PATH"
exec nsenter --target $(pid_of "$CONTROL_PLANE/init") --net '$TOOLS/$client' "\$@"
END
    chmod +x "$LARDER_CLUSTER/bin/$client"
  done
}

start_control_plane() {
  mkdir "$CONTROL_PLANE"
  make_credentials
  spawn "$CONTROL_PLANE/init" unshare --net --pid --fork --kill-child "$ROOT/hack/testbed/control-plane-init"
  wait_for 20 test -e "$CONTROL_PLANE/etcd.log" || die "the control plane did not start: $(<"$CONTROL_PLANE/init.log")"
  make_clients
  wait_for 120 kubectl get --raw /readyz || die "the API server did not start: $(tail -5 "$CONTROL_PLANE/apiserver.log")"
}

stop_control_plane() {
  kill_namespace "$CONTROL_PLANE/init"
  wait_for 30 is_gone "$CONTROL_PLANE/init" || die "the control plane does not stop"
}
