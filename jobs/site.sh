# shellcheck shell=bash disable=SC2034
# All that differs between sites. Edit it, or point PARAREG_SITE at a copy of your own.

# Flags for every submission, such as --account=lab --partition=compute --mem-per-cpu=2G.
sbatch_flags=()

# How long before the time limit a job is told to checkpoint: one iteration and one write.
warning_seconds=300

# How ranks are started. MPICH and its relatives want --mpi=pmi2. (mpirun) will do too.
launcher=(srun --mpi=pmix --kill-on-bad-exit=1)

# Runs at the start of each job. It must put `parareg` on the PATH, with the MPI it was built on.
load_environment() {
    # module load openmpi fftw hdf5-parallel
    PATH=${PARAREG_ENV:-$PARAREG_JOBS/../.venv}/bin:$PATH
}
