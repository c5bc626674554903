#!/usr/bin/env bash
# One point of a scaling study, on the job's ranks. See `submit`.
#SBATCH --job-name=parareg-scaling
#SBATCH --output=parareg-%j.log
set -eo pipefail
# shellcheck source=jobs/site.sh
. "$PARAREG_SITE"
load_environment

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
"${launcher[@]}" python -m mpi4py "$PARAREG_JOBS/scaling.py" "$@"
