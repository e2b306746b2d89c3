#!/usr/bin/env bash
# Builds an earlier commit, with `peers`, as target/releases/COMMIT/cirque, unless that is there.
# Usage: scripts/build-release.sh COMMIT
set -euo pipefail
cd "$(dirname "$0")/.."

commit=${1:?give the commit}
target=$PWD/target
place=$target/releases/$commit
[[ ! -x $place/cirque ]] || exit 0

rm -rf "$place"
mkdir -p "$place/source"
# With the commit's own dates, Cargo could take a build of another release for this one's.
git archive "$commit" | tar --extract --touch --directory "$place/source"
cd "$place/source"

# The build directory is shared with the checkout, so that dependencies are not compiled again, and
# the examples are built because they turn on the same features of those as the tests do.
# Cargo would give both copies of this package the same file names there, unless their profiles differ.
CARGO_BUILD_BUILD_DIR=$target CARGO_TARGET_DIR=$place/output \
  cargo build --locked --features peers --bins --examples \
  --config 'profile.dev.package.cirque-lb.debug=false' \
  --config 'profile.dev.package.cirque-lb.strip="symbols"'

# A copy, since Cargo's file is a link into the build directory.
cp "$place/output/debug/cirque" "$place/cirque.new"
mv "$place/cirque.new" "$place/cirque"
rm -rf "$place/source" "$place/output"
