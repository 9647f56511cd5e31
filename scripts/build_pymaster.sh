#!/usr/bin/env bash
# Install pymaster (NaMaster) into a virtual environment on Debian or Ubuntu.
#
#   scripts/build_pymaster.sh [--wheel-only] [VENV]        VENV defaults to .venv
#
# pymaster has no wheel, and its own build downloads chealpix. This builds it against the
# system's chealpix instead, and keeps the wheel in $PYMASTER_CACHE for the next time.
# With --wheel-only, it stops there and leaves VENV as it was.
set -euo pipefail

wheel_only=false
if [ "${1:-}" = --wheel-only ]; then
    wheel_only=true
    shift
fi
python="$(cd "${1:-.venv}" && pwd)/bin/python"
tag="$("$python" -c 'import sys, sysconfig; print(sys.implementation.cache_tag, sysconfig.get_platform(), sep="-")')"
cache="${PYMASTER_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/stripeless/pymaster}/$tag"
requirement="${PYMASTER_REQUIREMENT:-pymaster>=2.4}"

# A cached wheel needs these too: it links to the shared libraries.
install_system_packages() {
    local missing=() package root=()
    for package in build-essential autoconf automake libtool \
        libgsl-dev libfftw3-dev libcfitsio-dev libchealpix-dev; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    [ "${#missing[@]}" -gt 0 ] || return 0
    [ "$(id -u)" -eq 0 ] || root=(sudo)
    "${root[@]}" apt-get update -qq
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
}

build_wheel() {
    work="$(mktemp -d)"
    trap 'rm -rf "$work"' EXIT
    "$python" -m pip download --quiet --no-deps --no-binary pymaster --dest "$work" "$requirement"
    mkdir -p "$work/source/_deps/lib" "$cache"
    tar -xzf "$work"/pymaster-*.tar.gz -C "$work/source" --strip-components=1
    # Debian's static chealpix is not position independent: a linker script names the shared one.
    echo "INPUT($(dpkg -L libchealpix-dev | grep '/libchealpix\.so$'))" \
        >"$work/source/_deps/lib/libchealpix.a"
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$work/wheel" "$work/source"
    mv "$work"/wheel/pymaster-*.whl "$cache/"
}

install_system_packages
if ! compgen -G "$cache/pymaster-*.whl" >/dev/null; then
    echo "Building pymaster, which takes a few minutes" >&2
    build_wheel
fi
! "$wheel_only" || exit 0
"$python" -m pip install --quiet "$(printf '%s\n' "$cache"/pymaster-*.whl | sort -V | tail -n 1)"
"$python" -c 'import pymaster; print("pymaster", pymaster.__version__, "is installed")'
