#!/usr/bin/env bash
# Runs a parareg command that can checkpoint, and goes back in the queue when it has. See `submit`.
#SBATCH --job-name=parareg
#SBATCH --output=parareg-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -eo pipefail
# shellcheck source=jobs/site.sh
. "$PARAREG_SITE"
load_environment

[ "$1" != sweep ] || set -- "$@" --index "$SLURM_ARRAY_TASK_ID"
status=0
"${launcher[@]}" parareg "$@" || status=$?
# scancel sends TERM, which also ends in a checkpoint; but the job is then no longer running.
if [ "$status" -eq 75 ] && [ "$(squeue -h -j "$SLURM_JOB_ID" -o '%A %T' | grep -c "^$SLURM_JOB_ID RUNNING")" -gt 0 ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
