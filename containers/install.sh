#!/bin/sh
# Install the app under /opt/bids-spatial: the steps that Dockerfile and Singularity.def share.
# A folder of wheels mounted at /wheels takes the place of the package index.
# FETCH_ATLASES=0 skips the download of atlases. VERSION stands in for git, which is not here.
set -eu

sources=$(cd "$(dirname "$0")/.." && pwd)
prefix=/opt/bids-spatial
umask 022

case "${FETCH_ATLASES:=1}" in
    0 | 1) ;;
    *) echo "FETCH_ATLASES must be 0 or 1, not $FETCH_ATLASES." >&2; exit 2 ;;
esac
if [ "${VERSION:-unknown}" != unknown ]; then
    export BIDS_SPATIAL_VERSION="$VERSION"
fi
if [ -d /wheels ]; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
fi

# No kernel is run here, so that each is compiled for the CPU that will use it.
python3 -m venv "$prefix"
"$prefix/bin/python" -m pip install --no-cache-dir --disable-pip-version-check \
    --constraint "$sources/requirements.lock" "${sources}[dask]"
"$prefix/bin/python" -m pip uninstall --yes --quiet pip setuptools

cp "$sources/containers/NOTICE.md" "$prefix/NOTICE.md"

# The import lays out TemplateFlow's home, which could not be done once the image is read-only.
export TEMPLATEFLOW_HOME="$prefix/templateflow"
"$prefix/bin/python" -c "import templateflow.conf"
if [ "$FETCH_ATLASES" = 1 ]; then
    "$prefix/bin/python" "$sources/containers/fetch_atlases.py"
fi
chmod -R a+rX "$TEMPLATEFLOW_HOME"
