#!/usr/bin/env bash
# Build the Dockerfile with neither a Docker engine nor an image registry. Needs Debian and root.
# The base and the wheels are kept in IMAGE_DIR for the next build, and so is buildah's storage.
set -euo pipefail
cd "$(dirname "$0")/.."

for program in debootstrap buildah /usr/bin/python3; do
    if ! command -v "$program" >/dev/null; then
        echo "$program is missing. Run: apt-get install debootstrap buildah python3" >&2
        exit 1
    fi
done
if ((EUID != 0)); then
    echo "debootstrap needs root. Run: sudo make image" >&2
    exit 1
fi

folder=$(realpath --canonicalize-missing "${IMAGE_DIR:-build/image}")
mkdir -p "$folder"
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
buildah=(buildah --root "$folder/storage" --runroot "$folder/run")

apt_mirror() {
    # shellcheck disable=SC2016
    apt-get indextargets --format '$(REPO_URI)' "Origin: Debian" "Codename: $1" | sed -n 1p
}

make_base() {
    local release mirror container
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    mirror=${MIRROR:-$(apt_mirror "$release")}
    if [[ -z $mirror ]]; then
        echo "apt knows no Debian mirror for $release. Run apt-get update, or set MIRROR." >&2
        exit 1
    fi
    rm -rf --one-file-system "$folder/rootfs"
    debootstrap --variant=minbase --include=python3,python3-venv,python3-pip \
        "$release" "$folder/rootfs" "$mirror"
    rm -f "$folder"/rootfs/var/cache/apt/archives/*.deb "$folder"/rootfs/var/lib/apt/lists/*_*
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add "$container" "$folder/rootfs" /
    "${buildah[@]}" config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --rm "$container" bids-spatial-base
}

# The base is this machine's Debian release, so wheels for the system's Python suit it.
make_wheels() {
    "${PYTHON:-python3}" -m pip --python /usr/bin/python3 wheel --quiet \
        --constraint requirements.lock --wheel-dir "$folder/wheels" hatchling ".[dask]"
    rm "$folder"/wheels/bids_spatial-*.whl
    cp requirements.lock "$folder/wheels/"
}

"${buildah[@]}" inspect --type image bids-spatial-base >/dev/null 2>&1 || make_base
cmp --silent requirements.lock "$folder/wheels/requirements.lock" || make_wheels

"${buildah[@]}" bud --pull-never --volume "$folder/wheels:/wheels:ro" \
    --build-arg BASE_IMAGE=bids-spatial-base \
    --build-arg FETCH_ATLASES="${FETCH_ATLASES:-0}" \
    --build-arg VERSION="$(/usr/bin/python3 bids_spatial/_version.py)" \
    --tag bids-spatial .
echo "Built bids-spatial. See it with: STORAGE_DRIVER=vfs ${buildah[*]} images"
