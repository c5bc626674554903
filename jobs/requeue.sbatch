#!/usr/bin/env bash
# Runs a parareg command that can checkpoint, and goes back in the queue when it has. See `submit`.
#SBATCH --job-name=parareg
#SBATCH --output=parareg-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -eo pipefail
while [[ ${1:-} == PARAREG_*=* ]]; do export "${1?}" && shift; done
# shellcheck source=jobs/begin.sh
. "$PARAREG_JOBS/begin.sh"

if [ "$1" = sweep ] && [ -n "${PARAREG_PARTS:-}" ]; then
    set -- "$@" --part "${SLURM_ARRAY_TASK_ID:-0}/$PARAREG_PARTS"
elif [ "$1" = sweep ] && [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    set -- "$@" --index "$SLURM_ARRAY_TASK_ID"
fi
status=0
launch parareg "$@" || status=$?
# scancel sends TERM, which also ends in a checkpoint; but the job is then no longer running.
if [ "$status" -eq 75 ] && [ "$(squeue -h -j "$SLURM_JOB_ID" -o '%A %T' | grep -c "^$SLURM_JOB_ID RUNNING")" -gt 0 ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
