# shellcheck shell=bash disable=SC2154
# For checks that start more ranks than there are cores. Open MPI yields by itself; see polite.c.

# Builds the library in a folder, and preloads it from here on, if the MPI is MPICH.
yield_when_idle() {
    [[ $(uname) == Linux && $("$root/tools/run" mpirun --version) == *HYDRA* ]] || return 0
    cc -shared -fPIC -O2 "$root/tools/setup/polite.c" -o "$1/polite.so" -ldl
    export LD_PRELOAD=$1/polite.so${LD_PRELOAD:+:$LD_PRELOAD}
}
