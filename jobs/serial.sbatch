#!/usr/bin/env bash
# Runs a command on one core, in the site's environment. See `submit`.
#SBATCH --job-name=parareg-summary
#SBATCH --output=parareg-%j.log
set -eo pipefail
while [[ ${1:-} == PARAREG_*=* ]]; do export "${1?}" && shift; done
# shellcheck source=jobs/begin.sh
. "$PARAREG_JOBS/begin.sh"

"${launcher[@]}" "$@"
