# shellcheck shell=bash
# Sourced by the steps that need more than Rust.

# Installs the Debian package of the same name for each of these programs that is missing.
need() {
  local program missing=() as_root=()
  for program in "$@"; do
    command -v "$program" >/dev/null || missing+=("$program")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}
