#!/usr/bin/env bash
# One point of a scaling study, on the job's ranks. See `submit`.
#SBATCH --job-name=parareg-scaling
#SBATCH --output=parareg-%j.log
set -eo pipefail
while [[ ${1:-} == PARAREG_*=* ]]; do export "${1?}" && shift; done
# shellcheck source=jobs/begin.sh
. "$PARAREG_JOBS/begin.sh"

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
"${launcher[@]}" python -m mpi4py "$PARAREG_JOBS/scaling.py" "$@"
