# shellcheck shell=bash disable=SC2154
# Whether the environment in $VIRTUAL_ENV was built from the checkout in $root as it is now.

# Tells one MPI from another by its compiler wrapper. Prints nothing if there is none.
mpi_identity() {
    local found
    found=$(command -v "${1:-${MPICC:-mpicc}}") || return 0
    readlink -f "$found" 2>/dev/null || echo "$found"
}

# A line for each source of the extensions, but not for the C that Cython has made of one.
kernel_sums() (
    cd "$root"
    local path sources=()
    while IFS= read -r path; do
        [[ $path == *.c && -f ${path%.c}.pyx ]] || sources+=("$path")
    done < <(find parareg -name '*.pyx' -o -name '*.px[di]' -o -name '*.[hc]' | LC_ALL=C sort)
    cksum setup.py "${sources[@]}"
)

# Three lines on the packages, and then those on the kernels.
fingerprint() {
    local mpi
    mpi=$(mpi_identity)
    # A compute node may have no compilers, which is no change of MPI.
    [ -n "$mpi${MPICC:-}" ] || mpi=$(cat "${VIRTUAL_ENV:-}/mpi" 2>/dev/null) || true
    echo "$root"
    cat "$root"/{pyproject.toml,constraints.txt} | cksum
    echo "MPI: $mpi"
    kernel_sums
}

has_kernels() {
    local source
    for source in "$root"/parareg/*/*.pyx; do
        compgen -G "${source%.pyx}.*so" >/dev/null || return 1
    done
}

is_ready() {
    [ -f "$VIRTUAL_ENV/ready" ] && [ "$(<"$VIRTUAL_ENV/ready")" = "$(fingerprint)" ] &&
        [ -x "$VIRTUAL_ENV/bin/python" ] && has_kernels
}

has_packages() {
    [ -f "$VIRTUAL_ENV/ready" ] && [ -x "$VIRTUAL_ENV/bin/python" ] &&
        [ "$(sed -n 1,3p "$VIRTUAL_ENV/ready")" = "$(fingerprint | sed -n 1,3p)" ]
}
