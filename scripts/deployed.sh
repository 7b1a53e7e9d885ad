# shellcheck shell=bash
# What scripts/test-pods and scripts/test-compose have in common. Both need Debian, micromamba, and root or sudo.
# shellcheck source=scripts/packages.sh
source scripts/packages.sh
programs=$PWD/target/deployed

# Arguments: the Debian packages that the test needs besides those that both do.
prepare() {
  grep -qsx ID=debian /etc/os-release || {
    echo "This needs Debian, to make the stand-ins for the images." >&2
    exit 1
  }
  need_build_tools
  need_servers
  for package in buildah runc mmdebstrap iproute2 iptables openssl python3 "$@"; do
    dpkg --status "$package" >/dev/null 2>&1 || missing "$package" ""
  done
  install_missing
  [[ -x $programs/bin/kubelet ]] || micromamba create --quiet --yes --prefix "$programs" --override-channels \
    --channel conda-forge kubernetes-server=1.34 kubernetes-node=1.34 kubernetes-client=1.34 etcd kubernetes-helm=4 docker-compose
  if [[ -z ${BINARY:-} ]]; then
    cargo build --locked --release --bin hookladder
    BINARY=$PWD/target/release/hookladder
  fi
  stand_in runtime
}

# Makes target/stand-ins/NAME.tar from a minimal Debian. Further arguments go to mmdebstrap.
stand_in() {
  local archive=target/stand-ins/$1.tar
  shift
  [[ ! -e $archive ]] || return 0
  mkdir -p target/stand-ins
  as_root mmdebstrap --quiet --variant essential "$@" "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" >"$archive.partial"
  mv "$archive.partial" "$archive"
}

# Runs a test with a network, mounts and processes of its own. All that it starts ends with it.
run_isolated() {
  as_root unshare --net --mount --pid --fork --kill-child --mount-proc \
    env -i "PATH=$programs/bin:/usr/sbin:/usr/bin:/sbin:/bin" "BINARY=$BINARY" python3 -B -u "$@"
}
