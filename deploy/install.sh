#!/bin/sh
# Installs or upgrades ticklake as a systemd service. It never changes the data or an existing config.
set -eu
umask 022

usage="usage: [PYTHON=python3.12] $0 [--extras NAME,...] [--root DIR]"
source=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
root=
extras=

fail() {
    echo "Error: $1" >&2
    exit "${2:-1}"
}

while [ $# -gt 0 ]; do
    case $1:$# in
        -h:* | --help:*) echo "$usage" && exit ;;
        *:1) fail "$usage" 2 ;;
        --extras:*) extras=$2 ;;
        --root:*) root=$(realpath -m "$2") ;;
        *) fail "$usage" 2 ;;
    esac
    shift 2
done

home=$root/opt/ticklake
config=$root/etc/ticklake/ticklake.toml
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "Installing a service needs root. Run this with sudo."
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    fail "$python is missing or older than 3.11. Name another with PYTHON=/usr/bin/python3.12."
if [ -z "$root" ]; then
    case $("$python" -c 'import sys; print(sys.base_prefix)') in
        /home/* | /root/*) fail "The service cannot see $python, which is in a home folder. Set PYTHON=/usr/bin/python3." ;;
    esac
fi

# Each release has its own environment. A running daemon starts new processes, which must not meet half an upgrade.
mkdir -p "$home/releases"
release=$(mktemp -d "$home/releases/$(date -u +%Y%m%dT%H%M%S)-XXXX")
trap 'rm -rf "$release"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$release"
installed=$(cat "$home/current/extras" 2>/dev/null || true)
extras=$(echo "$installed,$extras" | tr , '\n' | grep . | sort -u | paste -sd ,)
echo "$extras" >"$release/extras"
"$python" -m venv "$release" || fail "$python cannot make an environment. On Debian, install python3-venv."
"$release/bin/python" -m pip install --quiet --disable-pip-version-check \
    -c "$source/constraints.txt" "$source${extras:+[$extras]}" || fail "pip failed. Nothing was changed."
cp "$source/docs/operations.md" "$source/deploy/alerts.yml" "$release"

if [ -e "$config" ]; then
    "$release/bin/python" -P -c '
import pathlib, sys
from recorder import config, errors
try:
    config.load(pathlib.Path(sys.argv[1]))
except errors.TicklakeError as error:
    sys.exit(str(error))' "$config" || fail "This version refuses the config. Nothing was changed."
else
    install -D -m 644 "$source/deploy/ticklake.toml" "$config"
fi
[ -d "$root/etc/ticklake/credentials" ] || mkdir -m 700 "$root/etc/ticklake/credentials"
[ -e "$root/etc/ticklake/environment" ] || install -m 600 /dev/null "$root/etc/ticklake/environment"
mkdir -p "$root/etc/sysusers.d" "$root/usr/local/bin"
echo 'u ticklake - "ticklake market data recorder" /var/lib/ticklake' >"$root/etc/sysusers.d/ticklake.conf"
[ -n "$root" ] || systemd-sysusers /etc/sysusers.d/ticklake.conf
install -D -m 644 "$source/deploy/ticklake.service" "$root/etc/systemd/system/ticklake.service"

previous=$(readlink "$home/current" || true)
trap - EXIT
ln -sfn "releases/${release##*/}" "$home/current.new"
mv -T "$home/current.new" "$home/current"
ln -sfn ../../../opt/ticklake/current/bin/ticklake "$root/usr/local/bin/ticklake"
if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart ticklake.service
fi
for old in "$home"/releases/*; do
    case $old in
        "$release" | "$home/$previous") ;;
        *) rm -rf "$old" ;;
    esac
done

version=$("$release/bin/ticklake" --version)
if [ -n "$previous" ]; then
    echo "Upgraded to $version. The release before it is kept in $home/$previous."
else
    echo "Installed $version. Choose your symbols in $config, then run: systemctl enable --now ticklake"
fi
