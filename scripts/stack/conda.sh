# shellcheck shell=bash disable=SC2154
# The steps of `install` that take PETSc, MUMPS, MPI and the compilers from conda-forge.

find_conda() {
  [ "$(uname -s)" = Linux ] && { type -P micromamba || type -P mamba || type -P conda; }
}

# Fails, and leaves nothing behind, if the packages cannot be had.
fetch_from_conda() {
  [ ! -e "$stack/done/conda" ] || return 0
  say "installing Firedrake in $stack, with conda-forge's PETSc. This happens once and takes about 5 minutes. Log: $log"
  say "[1/2] fetching PETSc, MUMPS, MPI and the compilers"
  rm -rf "$venv"
  # A user's own settings must add no channel, and no pin. An empty variable does not clear a .condarc's pins.
  if ! CONDA_CREATE_DEFAULT_PACKAGES='' "$1" create --yes --quiet --no-pin --prefix "$venv" \
    --override-channels --channel conda-forge --file "$here/conda-packages.txt" >>"$log" 2>&1 </dev/null; then
    rm -rf "$venv"
    tail -n 8 "$log" >&2
    return 1
  fi
  touch "$stack/done/conda"
}

# No prebuilt h5py matches that PETSc's HDF5.
build_on_conda() {
  local status=0
  install_build_tools
  CFLAGS="-O0 -g0" compile --no-binary h5py h5py &
  make_firedrake_wheel || status=$?
  wait $! && [ "$status" -eq 0 ] || return 1
  install_firedrake_wheel
}

install_on_conda() {
  steps=2 steps_begun=1
  export PATH=$venv/bin:/usr/bin:/bin PETSC_DIR=$venv HDF5_DIR=$venv OMPI_CC=gcc OMPI_CXX=g++ PYTHONNOUSERSITE=1
  step build_on_conda "compiling h5py and Firedrake, and installing netgen"
}
