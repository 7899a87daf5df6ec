# shellcheck shell=bash disable=SC2154
# The steps of `install` that build PETSc from source, on Debian's packages.

require_debian() {
  local system
  # shellcheck disable=SC1091
  system=$(. /etc/os-release 2>/dev/null && echo "${ID:-} ${VERSION_ID:-}") || true
  case $system in "debian 12" | "debian 13") return ;; esac
  say "PETSc can be built only on Debian 12 or 13, and this is ${system:-$(uname -s)}. Either"
  say "- on Linux for x86_64, without root: put micromamba, mamba or conda on PATH, with access to conda-forge; or"
  say "- activate a Firedrake venv, made as https://www.firedrakeproject.org/install.html describes."
  say "Then run this command again."
  exit 1
}

install_system_packages() {
  local package missing=() as_root=()
  while read -r package; do
    dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done <"$here/debian-packages.txt"
  [ ${#missing[@]} -gt 0 ] || return 0
  say "installing missing system packages: ${missing[*]}"
  if [ "$(id -u)" -ne 0 ]; then
    if ! command -v sudo >/dev/null; then
      say "that needs root, and sudo is not installed. Ask an administrator to run:"
      say "apt-get install ${missing[*]}"
      say "Or put micromamba, mamba or conda on PATH, which needs no root, and run this command again."
      exit 1
    fi
    say "that needs root, so sudo will run apt-get."
    as_root=(sudo)
  fi
  # dpkg refuses all work after an interrupted run until it has been told to finish that one.
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive sh -c \
    'dpkg --configure -a && apt-get update && apt-get install -y --no-install-recommends "$@"' \
    sh "${missing[@]}" >>"$log" 2>&1 || fail "installing system packages"
}

make_venv() {
  /usr/bin/python3 -m venv --clear "$venv"
  install_build_tools
}

configure_petsc() {
  rm -rf "$petsc_source" && mkdir -p "$petsc_source"
  pip_ download --no-deps --no-binary petsc --dest "$stack/build" petsc
  tar -xzf "$stack/build/petsc-$(pinned petsc).tar.gz" -C "$petsc_source" --strip-components=1
  cd "$petsc_source"
  # The _ptscotch build of MUMPS can order by nested dissection, which 3D needs.
  env -u PETSC_DIR -u CC -u CXX /usr/bin/python3 ./configure PETSC_ARCH=build --prefix="$PETSC_DIR" \
    --with-debugging=0 --with-shared-libraries=1 --with-fortran-bindings=0 --with-c2html=0 --with-x=0 \
    --with-strict-petscerrorcode --with-cuda=0 --with-cudac=0 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
    --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 --with-blaslapack-lib=-lopenblas \
    --with-zlib=1 --with-metis=1 \
    --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib="-L$HDF5_DIR -lhdf5_hl -lhdf5" \
    --with-scalapack-lib=-lscalapack-openmpi \
    --with-ptscotch-include=/usr/include/scotch \
    --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr" \
    --with-mumps-include=/usr/include \
    --with-mumps-lib="$(printf -- '-l%s_ptscotch ' dmumps smumps cmumps zmumps mumps_common pord)" \
    --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
}

compile_petsc() {
  make -C "$petsc_source" PETSC_DIR="$petsc_source" PETSC_ARCH=build all
  make -C "$petsc_source" PETSC_DIR="$petsc_source" PETSC_ARCH=build install
}

build_bindings() {
  local status=0
  export CFLAGS="-O1 -g0"
  compile petsc4py &
  compile --no-binary h5py h5py || status=$?
  wait $! && return "$status"
}

install_on_debian() {
  require_debian
  say "building Firedrake in $stack. This happens once and takes about 15 minutes. Log: $log"
  install_system_packages
  petsc_source=$stack/build/petsc steps=5
  export PATH=$venv/bin:/usr/bin:/bin PETSC_DIR=$stack/petsc
  HDF5_DIR=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
  export HDF5_DIR
  step make_venv "making a Python environment"
  step configure_petsc "configuring PETSc"
  step compile_petsc "compiling PETSc, the longest step"
  step build_bindings "compiling petsc4py and h5py"
  step build_firedrake "compiling Firedrake, and installing netgen"
}

build_firedrake() {
  make_firedrake_wheel
  install_firedrake_wheel
}
