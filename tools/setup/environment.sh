#!/usr/bin/env bash
# Builds $VIRTUAL_ENV for tools/run, on the MPI, FFTW and parallel HDF5 that are already there.
# Only what is missing is installed.
set -euo pipefail

root=$(CDPATH='' cd -P -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd)
python=${PYTHON:-python3}
mpicc=${MPICC:-mpicc}
. "$root/tools/setup/stamp.sh"
. "$root/tools/setup/apt.sh"
. "$root/tools/setup/libraries.sh"
own=$VIRTUAL_ENV/bin/python
pip=("$own" -m pip --quiet --disable-pip-version-check)

say() { echo "tools/run: $*"; }
fail() { say "$@" && exit 1; }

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
    local family mpi=(openmpi-bin libopenmpi-dev openssh-client)
    family=$(mpi_family)
    [ "$family" = openmpi ] || mpi=(mpich libmpich-dev)
    has "$mpicc" || lacks "MPI ($mpicc)" "${mpi[@]}"
    find_fftw || lacks "FFTW in both precisions, with threads (set FFTW_DIR)" libfftw3-dev
    find_parallel_hdf5 ||
        lacks "parallel HDF5 for $mpicc (set HDF5_DIR)" "libhdf5-$family-dev" pkg-config
}

system_libraries() {
    survey
    [ ${#missing[@]} -eq 0 ] && return
    if ! has "$mpicc" && [[ ! $mpicc =~ ^mpicc(\.mpich|\.openmpi)?$ ]]; then
        fail "MPICC is $mpicc, but there is no such program; load its module, or correct it"
    fi
    say "installing ${packages[*]}"
    apt_install "${packages[@]}" && survey
    [ ${#missing[@]} -eq 0 ] && return
    say "these are missing, and cannot be installed from here:"
    printf '  %s\n' "${missing[@]}"
    echo "Load your site's modules, or on Debian: sudo apt-get install ${packages[*]}"
    echo "With Homebrew: brew install open-mpi fftw hdf5-mpi"
    exit 1
}

loads_this_mpi() {
    local loaded
    loaded=$(MPI4PY_RC_INITIALIZE=0 "$own" -c 'from mpi4py import MPI
print(MPI.Get_library_version().strip("\0").splitlines()[0])' 2>/dev/null) &&
        [ "$loaded" = "$(mpi_version)" ]
}

has_transforms() {
    MPI4PY_RC_INITIALIZE=0 "$own" -c 'import mpi4py_fft.fftw.fftw_xfftn, mpi4py_fft.fftw.fftwf_xfftn'
}

# Removes what was built on another MPI, and makes `mpirun` this one's.
follow_mpi() {
    local built name path
    built=$(cat "$VIRTUAL_ENV/mpi" 2>/dev/null || mpi_identity mpicc)
    [ "$built" = "$(mpi_identity)" ] || "${pip[@]}" --quiet uninstall --yes h5py mpi4py
    mpi_identity >"$VIRTUAL_ENV/mpi"
    for name in mpirun mpiexec; do
        rm -f "$VIRTUAL_ENV/bin/$name"
        if path=$(launcher_beside "$name") && [ "$path" != "$(command -v "$name")" ]; then
            # Not a link: launchers look for their helpers beside the name that they are called by.
            printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$path" >"$VIRTUAL_ENV/bin/$name"
            chmod +x "$VIRTUAL_ENV/bin/$name"
        fi
    done
}

# Compiles the extensions whose sources have changed; all of them, if it is one that they share.
kernels() (
    cd "$root"
    local path force=()
    while read -r _ _ path; do
        if [[ $path == *.pyx ]]; then
            rm -f "build/${path%.pyx}.c"
        else
            rm -rf build/parareg
            force=(--force)
        fi
    done < <(kernel_sums | grep -vxFf "$VIRTUAL_ENV/ready")
    # Unlike --inplace, this sees which of the installed ones are still current.
    "$own" setup.py --quiet build_ext --build-lib . "${force[@]}"
)

python_packages() {
    local install=("${pip[@]}" install --constraint "$root/constraints.txt")
    # These are linked to this machine's libraries, so a cached build will not do.
    local compile=("${install[@]}" --no-build-isolation --no-deps --no-cache-dir --no-binary :all:)
    follow_mpi
    "${install[@]}" --upgrade setuptools cython pkgconfig numpy mpi4py
    # Their C code only wraps library calls, and compiles several times as fast unoptimised.
    if ! loads_this_mpi; then # its wheel takes the first library of a usual name that it finds
        CFLAGS="-O0 -g0" MPICC=$(command -v "$mpicc") "${compile[@]}" --force-reinstall mpi4py
        loads_this_mpi || fail "mpi4py does not load the library of $mpicc; check LD_LIBRARY_PATH"
    fi
    CFLAGS="-O0 -g0" CC=$mpicc HDF5_MPI=ON H5PY_SETUP_REQUIRES=0 "${compile[@]}" h5py &
    local h5py=$!
    has_transforms 2>/dev/null || "${pip[@]}" --quiet uninstall --yes mpi4py-fft
    # Without the path, it would find a module's FFTW only while that module is loaded.
    CFLAGS="-O1 -g0" LDFLAGS="${LDFLAGS:-} -Wl,-rpath,$FFTW_LIBRARY_DIR" "${compile[@]}" mpi4py-fft
    "${install[@]}" --no-build-isolation --no-deps --editable "$root"
    wait "$h5py"
    has_transforms || fail "mpi4py-fft cannot load the FFTW in $FFTW_DIR; set FFTW_DIR to another"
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
wanted=$(fingerprint) # a source that is saved during the build must cause another
if has_packages; then
    say "compiling parareg's extensions"
    kernels
    echo "$wanted" >"$VIRTUAL_ENV/ready"
    exit
fi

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
wanted=$(fingerprint)
python_packages
echo "$wanted" >"$VIRTUAL_ENV/ready"
