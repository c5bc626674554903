#!/usr/bin/env bash
# Builds $VIRTUAL_ENV for tools/run, on the MPI, FFTW and parallel HDF5 that are already there.
# Only what is missing is installed.
set -euo pipefail

root=$(CDPATH='' cd -P -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd)
python=${PYTHON:-python3}
mpicc=${MPICC:-mpicc}
. "$root/tools/setup/stamp.sh"
. "$root/tools/setup/apt.sh"

say() { echo "tools/run: $*"; }
has() { command -v "$1" >/dev/null; }

# Prints the first prefix, among those given and the usual ones, that holds a header.
prefix_with() {
    local header=$1 prefix
    shift
    for prefix in "$@" "${CONDA_PREFIX:-}" "$(has brew && brew --prefix)"; do
        if [ -n "$prefix" ] && [ -f "$prefix/include/$header" ]; then
            echo "$prefix"
            return
        fi
    done
    return 1
}

installed_prefix() { has "$1" && dirname "$(dirname "$(command -v "$1")")"; }

find_fftw() {
    FFTW_DIR=$(prefix_with fftw3.h "${FFTW_DIR:-}" "${FFTW_ROOT:-}" "${FFTW_HOME:-}" \
        "${EBROOTFFTW:-}" "$(installed_prefix fftw-wisdom)" /usr/local /usr) && export FFTW_DIR
}

find_parallel_hdf5() {
    local prefix name
    [ -n "${HDF5_PKGCONFIG_NAME:-}${HDF5_LIBDIR:-}" ] && return
    if prefix=$(prefix_with H5pubconf.h "${HDF5_DIR:-}" "${HDF5_ROOT:-}" "${EBROOTHDF5:-}" \
        "$(installed_prefix h5pcc)") && grep -q 'define H5_HAVE_PARALLEL 1' "$prefix/include/H5pubconf.h"; then
        export HDF5_DIR=$prefix
        return
    fi
    for name in hdf5-mpi hdf5-openmpi hdf5-mpich; do
        if has pkg-config && pkg-config --exists "$name"; then
            unset HDF5_DIR
            export HDF5_PKGCONFIG_NAME=$name
            return
        fi
    done
    return 1
}

python_can_build() {
    "$python" -c 'import ensurepip, os, sysconfig
assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null
}

# Fills `missing` with what is missing, and `packages` with Debian's names for it.
survey() {
    missing=() packages=()
    lacks() { missing+=("$1") && packages+=("${@:2}"); }
    has cc || lacks "a C compiler" gcc libc6-dev
    python_can_build || lacks "Python with venv and headers" python3 python3-venv python3-dev
    has "$mpicc" || lacks "MPI ($mpicc)" openmpi-bin libopenmpi-dev openssh-client
    find_fftw || lacks "FFTW (set FFTW_DIR)" libfftw3-dev
    find_parallel_hdf5 || lacks "parallel HDF5 (set HDF5_DIR)" libhdf5-openmpi-dev pkg-config
}

system_libraries() {
    survey
    [ ${#missing[@]} -eq 0 ] && return
    say "installing ${packages[*]}"
    apt_install "${packages[@]}" && survey
    [ ${#missing[@]} -eq 0 ] && return
    say "these are missing, and cannot be installed from here:"
    printf '  %s\n' "${missing[@]}"
    echo "Load your site's modules, or on Debian: sudo apt-get install ${packages[*]}"
    echo "With Homebrew: brew install open-mpi fftw hdf5-mpi"
    exit 1
}

python_packages() {
    local own=$VIRTUAL_ENV/bin/python
    local pip=("$own" -m pip --quiet --disable-pip-version-check)
    local install=("${pip[@]}" install --constraint "$root/constraints.txt")
    # These two are linked to this machine's libraries, so a cached build will not do.
    local compile=("${install[@]}" --no-build-isolation --no-deps --no-cache-dir --no-binary :all:)
    "${install[@]}" --upgrade setuptools cython pkgconfig numpy mpi4py
    # Their C code only wraps library calls, and compiles several times as fast unoptimised.
    CFLAGS="-O0 -g0" CC=$mpicc HDF5_MPI=ON H5PY_SETUP_REQUIRES=0 "${compile[@]}" h5py &
    local h5py=$!
    CFLAGS="-O1 -g0" "${compile[@]}" mpi4py-fft
    "${install[@]}" --no-build-isolation --no-deps --editable "$root"
    wait "$h5py"
    "$own" -c 'import sys, tomllib
project = tomllib.load(sys.stdin.buffer)["project"]
wanted = sum(project["optional-dependencies"].values(), project["dependencies"])
print(*(name for name in wanted if not name.startswith("parareg")), sep="\n")' \
        <"$root/pyproject.toml" | "${install[@]}" --requirement /dev/stdin
    "$own" -m compileall -q "$root/parareg"
}

# One set-up at a time. The kernel drops the lock if its holder dies.
mkdir -p "$(dirname "$VIRTUAL_ENV")"
exec 9>>"$VIRTUAL_ENV.lock"
if has flock; then flock 9; else "$python" -c 'import fcntl; fcntl.flock(9, fcntl.LOCK_EX)'; fi
is_ready && exit

if [ -n "$(ls -A "$VIRTUAL_ENV" 2>/dev/null)" ] && [ ! -f "$VIRTUAL_ENV/pyvenv.cfg" ]; then
    say "$VIRTUAL_ENV holds other files; set PARAREG_ENV to a new folder"
    exit 1
fi
system_libraries 9>&-
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    say "$python is older than 3.11; set PYTHON to a newer one"
    exit 1
fi
say "building the environment in $VIRTUAL_ENV; the first time takes a few minutes"
# The scripts of a moved environment would still run the old one's Python.
grep -qsF "$VIRTUAL_ENV/bin/python" "$VIRTUAL_ENV/bin/pip" || "$python" -m venv --clear "$VIRTUAL_ENV"
rm -f "$VIRTUAL_ENV/ready"
python_packages
fingerprint >"$VIRTUAL_ENV/ready"
