# shellcheck shell=bash disable=SC2154
# What every job does first. `submit` gives it parareg's variables as leading arguments, since a
# site may pass no environment to its jobs.

launched='' warned=''
trap 'warned=1; [ -z "$launched" ] || kill -USR1 "$launched" 2>/dev/null || true' USR1

export SLURM_EXPORT_ENV=ALL # or srun would hide from the ranks what the next lines set up
# shellcheck source=jobs/site.sh
. "${PARAREG_SITE:-$PARAREG_JOBS/site.sh}"
load_environment

# Runs a command on the job's ranks, and passes on a warning that is sent to this shell.
launch() {
    local status
    "${launcher[@]}" "$@" &
    launched=$!
    while warned='' status=0 && { wait "$launched" || status=$?; } && [ -n "$warned" ]; do
        [ "$status" -gt 128 ] || break # otherwise the signal has only ended the wait
    done
    return "$status"
}
