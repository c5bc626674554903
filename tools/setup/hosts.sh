# shellcheck shell=bash
# Test hosts as namespaces, on a bridge that leads nowhere else. Call it only inside network, mount
# and process namespaces of its own: when those end, the kernel removes all that it has made.

start_hosts() {
    local home=$1 name number=0 holder
    shift
    mkdir "$home"/{pids,local}
    echo "127.0.0.1 localhost" >"$home/names"
    echo "hosts: files" | cat - <(grep -v '^hosts' /etc/nsswitch.conf) >"$home/nsswitch"
    mount --bind "$home/names" /etc/hosts
    mount --bind "$home/nsswitch" /etc/nsswitch.conf
    ip link add name private type bridge
    ip link set private up

    # Stands in for ssh: agent [FLAG ...] HOST COMMAND ...
    cat >"$home/agent" <<EOF
#!/usr/bin/env bash
while [[ \$1 == -* ]]; do shift; done
exec nsenter --target "\$(<"$home/pids/\$1")" --net --uts --mount --ipc --root \\
    env --chdir="\$PWD" TMPDIR="$home/local" bash -c "\${*:2}"
EOF
    chmod +x "$home/agent"

    for name in "$@"; do
        number=$((number + 1))
        unshare --net --uts --mount --ipc sleep infinity &
        holder=$!
        until [ "$(<"/proc/$holder/comm")" = sleep ]; do sleep 0.02; done
        echo "$holder" >"$home/pids/$name"
        echo "10.77.0.$number $name" >>"$home/names"
        ip link add name "to-$name" type veth peer name eth0 netns "$holder"
        ip link set "to-$name" master private up
        "$home/agent" "$name" "hostname $name && ip link set lo up &&
            ip address add 10.77.0.$number/24 dev eth0 && ip link set eth0 up &&
            mount -t tmpfs shm /dev/shm && mount -t tmpfs local '$home/local'"
    done
}
