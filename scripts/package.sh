#!/usr/bin/env bash
# Packs a binary into target/deb/cirque_VERSION_ARCHITECTURE.deb.
# Usage: [MAINTAINER='NAME <ADDRESS>'] scripts/package.sh BINARY
set -euo pipefail
binary=$(realpath -e "${1:?name the binary to pack}")
cd "$(dirname "$0")/.."
umask 022

maintainer=${MAINTAINER:-The Cirque project <packages@cirque.invalid>}
# To dpkg, it is a tilde that puts 1.0.0-rc.1 before 1.0.0.
version=$("$binary" --version | sed 's/^cirque //; s/-/~/')
architecture=$(dpkg --print-architecture)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

# Writes standard input to a path in the package.
put() { install -D -m 644 /dev/stdin "$root/$1"; }

add_program() {
  install -D --strip "$binary" "$root/usr/bin/cirque"
  "$binary" completions bash | put usr/share/bash-completion/completions/cirque
  "$binary" completions zsh | put usr/share/zsh/vendor-completions/_cirque
  "$binary" completions fish | put usr/share/fish/vendor_completions.d/cirque.fish
}

add_service() {
  put lib/systemd/system/cirque.service <conf/cirque.service
  put etc/cirque/cirque.yaml <packaging/cirque.yaml
  sed 's/# su /su /' conf/cirque.logrotate | put etc/logrotate.d/cirque
}

add_documents() {
  local file place=usr/share/doc/cirque
  # Laid out as in the source, so that the links among them hold. Keys made to try the samples stay out.
  find README.md docs conf -type f ! -name '*.key' ! -name '*.pem' | while read -r file; do
    put "$place/$file" <"$file"
  done
  put $place/copyright <packaging/copyright
  printf 'cirque (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' \
    "$version" "$version" "$maintainer" "$(date -R)" | gzip -9n | put $place/changelog.gz
}

# dpkg-shlibdeps runs only where there is a debian/control.
libraries() (
  cd "$work"
  mkdir debian
  touch debian/control
  dpkg-shlibdeps -O "$binary" | sed 's/^shlibs:Depends=//'
)

add_control() {
  local control depends size
  control=$(<packaging/control)
  depends=$(libraries)
  size=$(du -sk --apparent-size "$root" | cut -f 1)
  control=${control/@VERSION@/"$version"}
  control=${control/@ARCHITECTURE@/"$architecture"}
  control=${control/@MAINTAINER@/"$maintainer"}
  control=${control/@SIZE@/"$size"}
  put DEBIAN/control <<<"${control/@LIBRARIES@/"$depends"}"
  find "$root/etc" -type f -printf '/etc/%P\n' | sort | put DEBIAN/conffiles
  (cd "$root" && find lib usr -type f -exec md5sum {} +) | sort -k 2 | put DEBIAN/md5sums
  install packaging/{postinst,prerm,postrm} "$root/DEBIAN"
}

add_program
add_service
add_documents
add_control
mkdir -p target/deb
rm -f target/deb/cirque_*.deb
dpkg-deb --root-owner-group --build "$root" target/deb
