# shellcheck shell=bash disable=SC2154
# Finds the MPI of $mpicc, and the FFTW and parallel HDF5 that go with it.

has() { command -v "$1" >/dev/null; }
installed_prefix() { has "$1" && dirname "$(dirname "$(command -v "$1")")"; }
usual_prefixes() { printf '%s\n' "$@" "${CONDA_PREFIX:-}" "$(has brew && brew --prefix)" | grep .; }

# Prints openmpi or mpich, from which Cray's and Intel's descend. Debian's packages are named so.
mpi_family() {
    if ! has "$mpicc"; then
        [[ $mpicc == *mpich* ]] && echo mpich || echo openmpi
    elif echo '#include <mpi.h>' | "$mpicc" -E -dM -x c - 2>/dev/null | grep 'define OPEN_MPI ' >/dev/null; then
        echo openmpi
    else
        echo mpich
    fi
}

# Prints how the library that $mpicc links to names itself.
mpi_version() (
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    echo '#include <mpi.h>
#include <stdio.h>
int main(void) {
    char text[MPI_MAX_LIBRARY_VERSION_STRING];
    int length;
    return MPI_Get_library_version(text, &length) || puts(text) < 0;
}' >"$scratch/version.c"
    "$mpicc" "$scratch/version.c" -o "$scratch/version" && "$scratch/version" | sed -n 1p
)

# Prints the folder under a prefix that holds all of some libraries.
folder_with() {
    local prefix=$1 folder name
    shift
    for folder in "$prefix"/{lib64,"lib/$(cc -print-multiarch 2>/dev/null)",lib}; do
        for name in "$@"; do
            [ -e "$folder/lib$name.so" ] || [ -e "$folder/lib$name.dylib" ] ||
                [ -e "$folder/lib$name.a" ] || continue 2
        done
        echo "${folder%/}"
        return
    done
    return 1
}

# mpi4py-fft builds without the threads libraries, and then fails to import.
find_fftw() {
    local prefix
    while IFS= read -r prefix; do
        if [ -f "$prefix/include/fftw3.h" ] &&
            FFTW_LIBRARY_DIR=$(folder_with "$prefix" fftw3{,f}{,_threads}); then
            export FFTW_DIR=$prefix FFTW_INCLUDE_DIR=$prefix/include FFTW_LIBRARY_DIR
            return
        fi
        [ ! -f "$prefix/include/fftw3.h" ] ||
            echo "tools/run: the FFTW in $prefix lacks single or double precision, or threads" >&2
    done < <(usual_prefixes "${FFTW_DIR:-}" "${FFTW_ROOT:-}" "${FFTW_HOME:-}" "${EBROOTFFTW:-}" \
        "$(installed_prefix fftw-wisdom)" && printf '%s\n' /usr/local /usr)
    return 1
}

# Whether the HDF5 under a prefix is parallel, and not on the other family of MPI.
hdf5_suits() {
    local folder family=mpich
    grep -qs 'define H5_HAVE_PARALLEL 1' "$1/include/H5pubconf.h" || return 1
    folder=$(folder_with "$1" hdf5) && [ -e "$folder/libhdf5.so" ] || return 0
    ! grep -qa ompi_mpi_ "$folder/libhdf5.so" || family=openmpi
    [ "$family" = "$(mpi_family)" ]
}

find_parallel_hdf5() {
    local prefix name
    [ -n "${HDF5_PKGCONFIG_NAME:-}${HDF5_LIBDIR:-}" ] && return
    while IFS= read -r prefix; do
        if hdf5_suits "$prefix"; then
            export HDF5_DIR=$prefix
            return
        fi
    done < <(usual_prefixes "${HDF5_DIR:-}" "${HDF5_ROOT:-}" "${EBROOTHDF5:-}" "$(installed_prefix h5pcc)")
    name=hdf5-$(mpi_family)
    has pkg-config && pkg-config --exists "$name" || return 1
    unset HDF5_DIR
    export HDF5_PKGCONFIG_NAME=$name
}

# Prints the path of mpirun or mpiexec that stands beside $mpicc: mpicc.mpich has mpirun.mpich.
launcher_beside() {
    local compiler suffix=
    compiler=$(command -v "$mpicc")
    [[ ${compiler##*/} != mpicc?* ]] || suffix=${compiler##*/mpicc}
    [ -x "${compiler%/*}/$1$suffix" ] && echo "${compiler%/*}/$1$suffix"
}
