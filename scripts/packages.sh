# shellcheck shell=bash
# Installs system packages with apt or Homebrew, for the other scripts to source.

apt_packages=()
brew_packages=()

# Notes a package as missing: its name for apt, then for Homebrew.
missing() {
  apt_packages+=("$1")
  [[ -z $2 ]] || brew_packages+=("$2")
}

have() {
  command -v "$1" >/dev/null
}

need_build_tools() {
  have cargo || {
    echo "Rust is not installed. Install it with rustup, then run this again." >&2
    exit 1
  }
  have cc || missing build-essential ""
  [[ $(uname) == Darwin || -e /etc/ssl/certs/ca-certificates.crt ]] || missing ca-certificates ""
}

need_servers() {
  if have brew; then PATH=$PATH:$(brew --prefix)/sbin; fi
  have rabbitmq-server || [[ -x /usr/lib/rabbitmq/bin/rabbitmq-server ]] || missing rabbitmq-server rabbitmq
  have redis-server || have valkey-server || missing redis-server redis
  have postgres || compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || missing postgresql postgresql@17
}

# Runs a command as root, and says so first.
as_root() {
  if [[ $EUID -ne 0 ]]; then set -- sudo "$@"; fi
  echo "+ $*" >&2
  "$@"
}

install_missing() {
  [[ ${#apt_packages[@]} -gt 0 ]] || return 0
  if have apt-get; then
    echo "Installing what is missing: ${apt_packages[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${apt_packages[@]}"
  elif have brew && [[ ${#brew_packages[@]} -gt 0 ]]; then
    echo "+ brew install ${brew_packages[*]}" >&2
    brew install "${brew_packages[@]}"
  else
    echo "Install these with your package manager, then run this again: ${apt_packages[*]}" >&2
    exit 1
  fi
}
