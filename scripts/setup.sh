#!/usr/bin/env bash
# Installs whatever the named groups need and this machine lacks.
# Usage: scripts/setup.sh GROUP...
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH:/usr/sbin:/sbin"

# The groups that need it, the Debian package, and a command that succeeds if it is there.
readonly PACKAGES='
build                   gcc           command -v cc
build                   g++           command -v c++
build                   make          command -v make
build                   cmake         command -v cmake
build                   pkg-config    command -v pkg-config
build                   libssl-dev    pkg-config --exists openssl
build,test              curl          command -v curl
test,bench,drill        redis-server  command -v redis-server
test,bench              wrk           command -v wrk
bench                   nginx         command -v nginx
bench                   libnginx-mod-stream  test -e /usr/lib/nginx/modules/ngx_stream_module.so
bench                   haproxy       command -v haproxy
test                    apache2-utils  command -v htpasswd
test,bench,drill        openssl       command -v openssl
test,bench              nghttp2-client  command -v h2load
test,bench,conformance  util-linux    command -v taskset
test,script-lint,conformance  nodejs  command -v node
test,script-lint,conformance  npm     command -v npm
test                    iproute2      command -v ip
test                    mount         command -v mount
test                    strace        command -v strace
test                    chromium      command -v chromium
conformance,drill       python3       command -v python3
test,bench,script-lint  python3       command -v python3
test,script-lint,drill  python3-venv  python3 -m ensurepip --version
test                    prometheus    command -v promtool
test                    pebble        command -v pebble
test                    dnsmasq-base  command -v dnsmasq
test                    knot          command -v knotd
test                    knot-dnsutils  command -v knsupdate
test                    postgresql    ls /usr/lib/postgresql/*/bin/initdb /usr/lib/postgresql/*/bin/psql
cluster                 etcd-server   command -v etcd
package                 dpkg-dev      command -v dpkg-shlibdeps
test,package            git           command -v git
package                 python3       command -v python3
script-lint             shellcheck    command -v shellcheck
'
# Packages that bring a system service of the same name, or as PACKAGE:SERVICE of another.
# Tests and benchmarks start their own.
readonly SERVICES=(etcd-server:etcd haproxy knot nginx postgresql prometheus redis-server)
readonly SERVICE_POLICY=/usr/sbin/policy-rc.d

say() { printf 'setup: %s\n' "$*" >&2; }
fail() { say "$@"; exit 1; }
has() { command -v "$1" >/dev/null; }
as_root() { if ((EUID == 0)); then "$@"; else sudo "$@"; fi; }

missing_packages() {
  local groups package probe wanted
  while read -r groups package probe; do
    for wanted in "$@"; do
      if [[ ,$groups, == *,$wanted,* ]]; then
        eval "$probe" &>/dev/null </dev/null || echo "$package"
        break
      fi
    done
  done <<<"$PACKAGES"
}

# Debian starts a service as it installs it, unless a policy script forbids that.
# The body is a subshell so that the trap removes ours as soon as apt is done.
apt_install_without_starting() (
  if [[ ! -e $SERVICE_POLICY ]]; then
    trap 'as_root rm -f "$SERVICE_POLICY"' EXIT
    printf '#!/bin/sh\nexit 101\n' | as_root tee "$SERVICE_POLICY" >/dev/null
    as_root chmod 755 "$SERVICE_POLICY"
  fi
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --no-install-recommends --no-upgrade -o DPkg::Lock::Timeout=120 "$@"
)

disable_services_of() {
  local entry service
  for entry in "${SERVICES[@]}"; do
    service=${entry#*:}
    if [[ " $* " == *" ${entry%:*} "* ]]; then
      as_root update-rc.d "$service" disable
      # The machine's own policy script may have let it start.
      as_root invoke-rc.d --quiet "$service" stop || true
    fi
  done
}

install_packages() {
  has apt-get || fail "install your system's equivalents of these Debian packages: $*"
  ((EUID == 0)) || has sudo || fail "run this as root, then try again: apt-get install $*"
  say "installing $*"
  as_root apt-get update -qq || say "some package lists are out of date; trying with those at hand"
  # Minimal images have no root certificates, and curl, cargo and pip all need them.
  apt_install_without_starting ca-certificates "$@"
  disable_services_of "$@"
}

rust_is_at_least() {
  local found
  found=$(cargo --version 2>/dev/null | cut -d ' ' -f 2) || return 1
  printf '%s\n' "$1" "$found" | sort --version-sort --check=quiet
}

ensure_rust() {
  local version
  version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
  rust_is_at_least "$version" && return

  local advice="Cirque needs Rust $version or later: see https://rustup.rs"
  say "installing Rust $version with rustup"
  if has rustup; then
    rustup toolchain install "$version" --profile minimal || fail "$advice"
    # For this directory only: the user's default toolchain is theirs to choose.
    rustup override set "$version"
  else
    curl --proto '=https' --fail --silent --show-error --max-time 60 https://sh.rustup.rs |
      sh -s -- -y --no-modify-path --profile minimal --default-toolchain "$version" ||
      fail "$advice"
  fi
  hash -r
  rust_is_at_least "$version" || fail "$advice"
}

ensure_rust_linters() {
  cargo fmt --version &>/dev/null && cargo clippy --version &>/dev/null && return
  has rustup || fail "install rustfmt and clippy from where your cargo came"
  rustup component add rustfmt clippy
}

ensure_cargo_fuzz() {
  has cargo-fuzz && return
  say "installing cargo-fuzz"
  cargo install --locked --version 0.13.2 cargo-fuzz
}

# Only what is pinned is installed, so that another project's release cannot break a test.
ensure_venv() {
  local venv=$1 pins=$2
  cmp -s "$pins" "$venv/installed.txt" && return
  say "installing $pins in $venv"
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --no-deps --requirement "$pins"
  "$venv/bin/pip" check --disable-pip-version-check >&2
  cp "$pins" "$venv/installed.txt"
}

ensure_mcp_sdk() { ensure_venv target/mcp-venv tests/mcp/requirements.txt; }

ensure_aioquic() { ensure_venv target/aioquic-venv tests/aioquic/requirements.txt; }

ensure_drill_venv() { ensure_venv target/drill-venv scripts/drill/requirements.txt; }

# For a program that Debian lacks, in a package of the same name unless a fourth argument names another.
ensure_from_conda_forge() {
  local prefix=$PWD/$1 program=$2 version=$3 package=${4:-$2} installer
  [[ -x $prefix/bin/$program ]] && return
  installer=$(command -v micromamba || command -v mamba || command -v conda) ||
    fail "the tests take $program from conda-forge: install micromamba, or put the program in $prefix/bin"
  say "installing $program $version in $prefix"
  "$installer" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$package=$version"
}

ensure_single_sign_on() {
  ensure_venv target/oidc-venv tests/sso/requirements.txt
  ensure_from_conda_forge target/oauth2-proxy oauth2-proxy 7.15
}

# The two packages conflict, so each has a prefix of its own. scripts/test-redis.sh names them too.
ensure_redis_servers() {
  ensure_from_conda_forge target/redis-8 redis-server 8
  ensure_from_conda_forge target/valkey-9 valkey-server 9
}

ensure_cluster_servers() {
  ensure_from_conda_forge target/kubernetes kube-apiserver 1.34 kubernetes-server
  ensure_from_conda_forge target/consul consul 1.7
}

ensure_dashboard_tools() {
  local place=tests/dashboard
  cmp -s "$place/package-lock.json" "$place/node_modules/installed.json" && return
  say "installing $place/package-lock.json"
  npm ci --prefix "$place" --ignore-scripts --no-audit --no-fund --include=dev
  cp "$place/package-lock.json" "$place/node_modules/installed.json"
}

ensure_python_linters() {
  ensure_venv target/venv scripts/lint-requirements.txt
  # mypy reads the types of the SDK, of aioquic and of h2.
  ensure_mcp_sdk
  ensure_aioquic
  ensure_drill_venv
}

main() {
  (($#)) || fail "name at least one group: build, test, bench, cluster, conformance, drill, fuzz, package, redis, rust-lint, script-lint"
  local missing group
  missing=$(missing_packages "$@")
  # shellcheck disable=SC2086 # One word for each package.
  [[ -z $missing ]] || install_packages $missing

  for group in "$@"; do
    case $group in
      build) ensure_rust ;;
      rust-lint) ensure_rust_linters ;;
      script-lint) ensure_python_linters; ensure_dashboard_tools ;;
      fuzz) ensure_cargo_fuzz ;;
      test) ensure_mcp_sdk; ensure_aioquic; ensure_single_sign_on; ensure_dashboard_tools ;;
      redis) ensure_redis_servers ;;
      cluster) ensure_cluster_servers ;;
      drill) ensure_drill_venv ;;
      bench | conformance | package) ;;
      *) fail "no group is named '$group'" ;;
    esac
  done
}

main "$@"
