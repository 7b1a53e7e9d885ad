# shellcheck shell=bash
# Builds the released version, for the tests that upgrade from it. It needs the repository's history.
released_commit=d593732
released=$PWD/target/released-$released_commit

# Leaves the binary in $released.
build_released() {
  [[ ! -x $released/hookladder ]] || return 0
  mkdir -p "$released/source"
  git archive "$released_commit" | tar --extract --directory "$released/source"
  # It has a target folder of its own, or Cargo would take one version's crates for the other's.
  cargo build --locked --manifest-path "$released/source/Cargo.toml" --target-dir "$released/build" --bin hookladder
  mv "$released/build/debug/hookladder" "$released/"
  rm -rf "$released/source" "$released/build"
}
