# shellcheck shell=bash
# A private one-node SLURM on loopback, with no systemd.

daemons=()

fail() {
    echo "tools/slurm-check: $*" >&2
    [ -z "${SLURM_CONF:-}" ] || tail -n 15 ./*.log "$(dirname "$SLURM_CONF")"/*.log >&2 || true
    exit 1
}

wait_for() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        [ "$SECONDS" -lt "$deadline" ] || fail "gave up waiting for: $*"
        sleep 0.2
    done
}

install_slurm() {
    export PATH=$PATH:/usr/sbin:/sbin
    [ "$(type -P slurmctld slurmd sbatch munged ip ss | wc -l)" -eq 6 ] && return
    # With this run level, Debian's packages do not start their services.
    RUNLEVEL=1 SYSTEMD_OFFLINE=1 apt_install slurmctld slurmd slurm-client munge libpmix-dev iproute2 ||
        fail "SLURM, munge and iproute2 are missing, and cannot be installed from here"
}

node_is_idle() { [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; }

start_slurm() {
    local home=$1 host
    host=$(hostname -s)
    # The daemons bind to the address of the host's name, whatever the configuration says.
    getent hosts "$host" | grep -Eq '^(127\.|::1)' || fail "$host does not resolve to loopback"
    mkdir -p "$home"/{state,spool}
    export SLURM_CONF=$home/slurm.conf
    cat >"$SLURM_CONF" <<EOF
ClusterName=check
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket=$home/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
ReturnToService=2
MaxArraySize=3
NodeName=$host NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=$host Default=YES State=UP
EOF
    # slurmd loads a cgroup plugin though none is used. Before 24.05 it cannot be told not to.
    local plugin=disabled
    [ "$(slurmd -V | tr -dc 0-9 | cut -c1-2)" -ge 24 ] || plugin=cgroup/v1
    echo "CgroupPlugin=$plugin" >"$home/cgroup.conf"

    (umask 077 && head -c 128 /dev/urandom >"$home/munge.key")
    munged --foreground --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
        --pid-file="$home/munge.pid" --seed-file="$home/munge.seed" &>"$home/munged.log" &
    daemons+=($!)
    wait_for 10 test -S "$home/munge.socket"
    for name in slurmctld slurmd; do
        "$name" -D &>"$home/$name.log" &
        daemons+=($!)
    done
    wait_for 30 node_is_idle
    if ss -Hltnp | grep -E "pid=(${daemons[1]}|${daemons[2]})," | awk '{print $4}' | grep -v '^127\.'; then
        fail "a daemon listens beyond loopback"
    fi
}

stop_slurm() {
    [ ${#daemons[@]} -gt 0 ] || return 0
    timeout 5 scancel --me 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait "${daemons[@]}" 2>/dev/null || true
}
