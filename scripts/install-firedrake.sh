#!/usr/bin/env bash
# Build Firedrake in a virtual environment on Debian, from Debian's packages and PyPI.
# Usage: install-firedrake.sh FOLDER [lean|previous]
# A lean build has MPICH, 64-bit indices, and no optional package of PETSc's but HDF5.
# The previous build has the release of Firedrake before the newest.
# Each finished step leaves a stamp, so an interrupted build goes on from the step that it was in.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "This script needs Debian. Elsewhere, follow https://www.firedrakeproject.org/install.html," >&2
    echo "activate that environment, and run make again." >&2
    exit 1
fi

env=$(realpath -m "${1:?usage: install-firedrake.sh FOLDER [lean|previous]}")
case ${2:-} in
    "" | lean) firedrake=2026.10.0 petsc=3.26.0 petsctools=petsctools ;;
    previous) firedrake=2026.4.3 petsc=3.25.5 petsctools=petsctools==2026.0 ;;
    *)
        echo "There is no build called '$2': FRACLAP_BUILD must be lean, previous, or unset." >&2
        exit 1
        ;;
esac
cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc) # nproc would report either variable instead
debian=(
    build-essential cmake gfortran ninja-build patchelf pkg-config python3-dev python3-venv zlib1g-dev libopenblas-dev
)
if [ "${2:-}" = lean ]; then
    mpi=mpich
    debian+=(mpich libmpich-dev libhdf5-mpich-dev)
    petsc_options=(--with-64-bit-indices)
else
    mpi=openmpi
    debian+=(
        openmpi-bin libopenmpi-dev libhdf5-openmpi-dev
        libscalapack-openmpi-dev libmetis-dev libmumps-dev libptscotch-dev libsuitesparse-dev
    )
    # hypre is left out: this PETSc does not compile against the version in Debian 12.
    petsc_options=(
        --with-metis --with-mumps --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch-include=/usr/include/scotch
        '--with-ptscotch-lib=[libptesmumps.so,libptscotchparmetisv3.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so]'
        --with-suitesparse-include=/usr/include/suitesparse
        '--with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libamd.so,libsuitesparseconfig.so]'
    )
fi

mkdir -p "$env"
exec 9>"$env/.lock"
flock -n 9 || { echo "Waiting for another build in $env"; flock 9; }
[ -e "$env/.firedrake-ready" ] && exit 0

cat <<EOF
No Firedrake is active, so it will be built once, in about 10 minutes on two cores.
  System packages, if missing (as root or by sudo): ${debian[*]}
  In $env (about 1 GB): PETSc $petsc, petsc4py, mpi4py, h5py and Firedrake $firedrake
Set FRACLAP_ENV to build elsewhere. If this is interrupted, run the same command to resume.
The log is $env/build.log.
EOF

hdf5() { echo "/usr/lib/$(gcc -print-multiarch)/hdf5/$mpi"; }

system_packages() {
    local sudo=()
    [ "$(dpkg-query -W -f '${db:Status-Status}\n' "${debian[@]}" 2>&1 | sort -u)" = installed ] && return
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    if [ ${#sudo[@]} = 1 ] && ! command -v sudo >/dev/null; then
        echo "Ask an administrator to run: apt-get install ${debian[*]}"
        return 1
    fi
    "${sudo[@]}" dpkg --configure -a # finishes an installation that was cut short
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends "${debian[@]}"
}

python_tools() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later must come first on PATH")'
    python3 -m venv "$env"
    pip install --upgrade pip 'setuptools>=77.0.3' wheel cython numpy pkgconfig pybind11
}

petsc_library() {
    local options=(
        --with-x=0 --with-fortran-bindings=0 "--with-make-np=$cores" --with-make-load=999
        --COPTFLAGS=-O3 --CXXOPTFLAGS=-O3 --FOPTFLAGS=-O3
        --with-zlib --with-blaslapack-lib=-lopenblas "--with-hdf5-dir=$(hdf5)" "${petsc_options[@]}"
    )
    # pip's cache is bypassed for everything that is compiled against this environment's PETSc.
    PETSC_CONFIGURE_OPTIONS="${options[*]}" pip install --no-cache-dir --no-build-isolation "petsc==$petsc"
}

python_bindings() {
    export CFLAGS='-O1 -g0' # the wrappers compile much faster so, and run no slower
    # The wheel takes the MPI that Debian prefers, and that only if it is Open MPI.
    if [[ $mpi = openmpi && $(realpath /usr/bin/mpirun) != *hydra* ]]; then
        pip install mpi4py
    else
        pip install --no-cache-dir --no-build-isolation --no-binary mpi4py mpi4py
    fi
    # Each of these compiles on one core, and neither needs the other.
    PETSC_DIR=$(python -m petsc --prefix) pip install --no-cache-dir --no-build-isolation "petsc4py==$petsc" &
    local petsc4py=$! status=0
    # An isolated build would first compile an old mpi4py.
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$(hdf5) pip install --no-cache-dir --no-build-isolation --no-binary h5py h5py || status=$?
    wait "$petsc4py"
    return "$status"
}

firedrake_itself() {
    PETSC_DIR=$(python -m petsc --prefix)
    export PETSC_DIR
    pip install "$petsctools" firedrake-rtree libsupermesh rtree loopy 'islpy<2026.2'
    pip install --no-cache-dir --no-build-isolation "firedrake==$firedrake"
    mpiexec -n 1 python3 -c 'import firedrake'
}

# Debian's plain names lead to whichever MPI it prefers. These wrappers tell what to do by their own names.
# If it is called by its full path, Open MPI puts /usr/bin before this environment on the ranks' PATH.
mkdir -p "$env/bin"
for tool in mpicc mpicxx mpif90 mpifort mpiexec mpirun; do
    printf '#!/bin/sh\nexec %s "$@"\n' "$tool.$mpi" >"$env/bin/$tool"
    chmod +x "$env/bin/$tool"
done

unset PETSC_DIR PETSC_ARCH PYTHONPATH
export PATH="$env/bin:$PATH" OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
trap '[ $? = 0 ] || { tail -n 30 "$env/build.log"; echo "The build stopped; see $env/build.log."; } >&2' EXIT
for step in system_packages python_tools petsc_library python_bindings firedrake_itself; do
    [ -e "$env/.done-$step" ] && continue
    echo "[$((SECONDS / 60)) min] ${step//_/ }"
    ("$step") >>"$env/build.log" 2>&1
    touch "$env/.done-$step"
done
touch "$env/.firedrake-ready"
echo "[$((SECONDS / 60)) min] Firedrake is ready. To use it by hand: . $env/bin/activate"
