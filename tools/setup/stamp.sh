# shellcheck shell=bash disable=SC2154
# Whether the environment in $VIRTUAL_ENV was built from the checkout in $root as it is now.

fingerprint() {
    echo "$root"
    cat "$root"/{pyproject.toml,setup.py,constraints.txt} "$root"/parareg/*/*.pyx | cksum
}

is_ready() {
    [ -f "$VIRTUAL_ENV/ready" ] && [ "$(<"$VIRTUAL_ENV/ready")" = "$(fingerprint)" ] &&
        [ -x "$VIRTUAL_ENV/bin/python" ] && compgen -G "$root/parareg/spectral/_lines*.so" >/dev/null
}
