# shellcheck shell=bash
# Installs Debian packages as root or through sudo; fails where that cannot be done.

apt_install() {
    local elevate=()
    command -v apt-get >/dev/null || return 1
    if [ "$(id -u)" -ne 0 ]; then
        command -v sudo >/dev/null && sudo true || return 1
        elevate=(sudo)
    fi
    local apt=("${elevate[@]}" env DEBIAN_FRONTEND=noninteractive
        apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update || true # one unreachable source need not stop the others
    "${apt[@]}" install -y --no-install-recommends "$@" >/dev/null
}
