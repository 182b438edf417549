#!/bin/sh
# Make sure that R, what rpy2 needs to build, and the R packages of the tests are installed.
set -eu

packages="Matrix reticulate deSolve testthat generics jsonlite bit64 data.table nlme mgcv posterior coda"
rscript="${R_HOME:+$R_HOME/bin/}Rscript"

has() { command -v "$1" >/dev/null 2>&1; }

missing_r_packages() {
    if has "$rscript"; then
        # shellcheck disable=SC2086
        "$rscript" -e 'for (p in commandArgs(TRUE)) if (!nzchar(system.file(package = p))) cat(p, "")' $packages
    else
        echo "$packages"
    fi
}

# Prints what is missing, under its Debian name.
missing() {
    has "$rscript" || echo r-base-core
    if has dpkg-query; then
        # rpy2 compiles against Python's headers, and links to every library that R does.
        for package in r-base-dev libtirpc-dev; do
            dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
        done
        "${PYTHON:-python3}" -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")))' || echo python3-dev
    else
        has cc || echo gcc
    fi
    for package in $(missing_r_packages); do
        echo "r-cran-$package" | tr '[:upper:]' '[:lower:]'
    done
}

explain() {
    echo "$1 Missing, by Debian name: $needed" >&2
    echo "Install R 4.2 or later (https://cran.r-project.org) and a C compiler, then run in R:" >&2
    echo "  install.packages(c(\"$(echo "$packages" | sed 's/ /", "/g')\"))" >&2
    exit 1
}

needed=$(missing | tr '\n' ' ')
[ -n "$needed" ] || exit 0
has apt-get || explain "The R tests cannot run, and there is no apt to install what they need."
sudo=
if [ "$(id -u)" -ne 0 ]; then
    has sudo || explain "Installing with apt needs root, and there is no sudo."
    sudo=sudo
fi

echo "Installing for the R tests, with ${sudo:+sudo }apt-get: $needed"
$sudo apt-get update || echo "apt-get update failed. Trying the package lists that are here." >&2
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $needed ||
    explain "apt-get failed."

needed=$(missing | tr '\n' ' ')
[ -z "$needed" ] || explain "apt-get finished, but the R or Python in use is not the system's."
