# shellcheck shell=bash
# Whether this machine can have netgen and OpenCASCADE. They come as wheels, and nothing here builds them.

# Ends the script, before anything is downloaded, on a Linux for which they have none.
require_wheels() {
  local machine libc oldest='glibc 2.28'
  [ "$(uname -s)" = Linux ] || return 0
  machine=$(uname -m)
  libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc='no glibc'
  if [ "$machine" = x86_64 ] && [[ $libc == glibc* ]] && printf '%s\n' "$oldest" "$libc" | sort -CV; then
    return 0
  fi
  printf 'firedrake-sparse: %s\n' \
    "on Linux, netgen and OpenCASCADE can be installed only on x86_64 with $oldest or later, and this is $machine with $libc." \
    "Nothing was downloaded. Use such a machine, or build both into a Firedrake venv yourself and activate it." >&2
  exit 1
}
