#!/usr/bin/env bash
# Installs Cirque outside the checkout in each way named, and proxies a request with it.
# Usage: scripts/test-install.sh [WAY...]    (git, crate and deb, if none is named)
#   git    cargo install --git, of the last commit
#   crate  cargo install, of what cargo package builds
#   deb    the package in target/deb, unpacked in a temporary directory
#   dpkg   the same package, installed on this machine and then purged; needs root
set -euo pipefail
cd "$(dirname "$0")/.."
readonly CHECKOUT=$PWD
# As docs/install.md says to. With 0, Cargo builds an OpenSSL of its own.
export OPENSSL_NO_VENDOR=${OPENSSL_NO_VENDOR:-1}

work=$(mktemp -d)
chmod 755 "$work"
backend='' balancer='' installed=''

say() { printf 'test-install: %s\n' "$*" >&2; }
fail() { say "$@"; exit 1; }

clean_up() {
  local pid
  for pid in $balancer $backend; do kill "$pid" 2>/dev/null || true; done
  [[ -z $installed ]] || dpkg --purge cirque
  rm -rf "$work"
}
trap clean_up EXIT

# Waits for the file to have the words and then a port, and prints the port.
port_after() {
  local words=$1 file=$2 try
  for ((try = 0; try < 300; try++)); do
    grep -soPm 1 "$words\\K\\d+" "$file" && return
    sleep 0.1
  done
  fail "no '$words' in: $(cat "$file")"
}

start_backend() {
  mkdir "$work/site"
  echo "page $RANDOM" >"$work/site/index.html"
  python3 -u -m http.server --bind 127.0.0.1 --directory "$work/site" 0 &>"$work/backend.log" &
  backend=$!
  backend_port=$(port_after ' port ' "$work/backend.log")
}

# Gives a copy of the package's config our backend and free ports.
localise() { sed -E "s/:(8080|9090)\b/:0/; s/backends: .*/backends: [127.0.0.1:$backend_port]/" "$1"; }

# Runs the command from an empty directory, and asks it for a page and for its dashboard.
serves() {
  local directory port admin page
  directory=$(mktemp -d -p "$work")
  env -C "$directory" "$@" >/dev/null 2>"$directory.log" &
  balancer=$!
  port=$(port_after 'listening on 127.0.0.1:' "$directory.log")
  admin=$(port_after 'admin API on 127.0.0.1:' "$directory.log")
  page=$(curl -q -fsS --noproxy '*' --max-time 30 "http://127.0.0.1:$port/")
  [[ $page == "$(<"$work/site/index.html")" ]] || fail "the wrong page came back: $page"
  page=$(curl -q -fsS --noproxy '*' --max-time 30 "http://127.0.0.1:$admin/")
  [[ ${page,,} == *'<!doctype html'* ]] || fail "there is no dashboard"
  kill "$balancer"
  wait "$balancer" || fail "it did not stop cleanly: $(cat "$directory.log")"
  balancer=''
}

# For a binary whose user has no /var/log/cirque.
serves_unprivileged() {
  local program=$1 config=$2
  localise "$config" | sed 's|/var/log/cirque/||' >"$work/cirque.yaml"
  serves "$program" run -c "$work/cirque.yaml"
}

# A debug build in the checkout's target directory, which has the dependencies already.
cargo_install() {
  local root=$1
  shift
  cargo install --locked --debug --target-dir "${CARGO_TARGET_DIR:-$CHECKOUT/target}" --root "$root" "$@"
  serves_unprivileged "$root/bin/cirque" packaging/cirque.yaml
}

try_git() {
  cargo_install "$work/git" --git "file://$CHECKOUT" --rev "$(git rev-parse HEAD)" cirque-lb
}

try_crate() {
  # The install is the verification.
  cargo package --locked --no-verify --allow-dirty --target-dir "$work/packed"
  mkdir "$work/source"
  # With the crate's own old dates, Cargo would take the checkout's build for this one.
  tar --touch -xf "$work"/packed/package/cirque-lb-*.crate -C "$work/source" --strip-components 1
  cargo_install "$work/crate" --path "$work/source"
}

try_deb() {
  dpkg-deb --extract target/deb/cirque_*.deb "$work/deb"
  serves_unprivileged "$work/deb/usr/bin/cirque" "$work/deb/etc/cirque/cirque.yaml"
}

try_dpkg() {
  local config=/etc/cirque/cirque.yaml unit=/lib/systemd/system/cirque.service path start user
  local paths=(/usr/bin/cirque /etc/cirque /etc/logrotate.d/cirque /var/{lib,log}/cirque "$unit")
  ((EUID == 0)) || fail "dpkg needs root"
  for path in "${paths[@]}"; do
    [[ ! -e $path ]] || fail "$path exists, and would be lost: try this on another machine"
  done

  installed=yes
  dpkg --install target/deb/cirque_*.deb
  localise $config >"$work/edited.yaml"
  cp "$work/edited.yaml" $config
  dpkg --install target/deb/cirque_*.deb
  cmp "$work/edited.yaml" $config || fail "a reinstall lost the edits to the config"

  read -ra start < <(sed -n 's/^ExecStart=//p' $unit)
  user=$(sed -n 's/^User=//p' $unit)
  serves setpriv --reuid "$user" --regid "$user" --init-groups "${start[@]}"
  grep -q '"GET / HTTP/1.1" 200' /var/log/cirque/access.log || fail "the request was not logged"

  dpkg --purge cirque
  installed=''
  for path in "${paths[@]}"; do
    [[ ! -e $path ]] || fail "the purge left $path"
  done
}

(($#)) || set -- git crate deb
for way in "$@"; do
  [[ $(type -t "try_$way") == function ]] || fail "no way is named '$way'; use git, crate, deb or dpkg"
done
start_backend
for way in "$@"; do
  "try_$way"
  say "$way: installed, and served a request"
done
