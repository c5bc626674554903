#!/usr/bin/env bash
# Runs a command on one core, in the site's environment. See `submit`.
#SBATCH --job-name=parareg-summary
#SBATCH --output=parareg-%j.log
set -eo pipefail
# shellcheck source=jobs/site.sh
. "$PARAREG_SITE"
load_environment

"${launcher[@]}" "$@"
