#!/usr/bin/env bash
# Try what build-image.sh made: the demo in the image, then Singularity.def's scripts in the base.
set -euo pipefail
cd "$(dirname "$0")/.."

folder=$(realpath "${IMAGE_DIR:-build/image}")
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
buildah=(buildah --root "$folder/storage" --runroot "$folder/run")
scratch=$(mktemp -d)
trap '"${buildah[@]}" rm --all >/dev/null; rm -rf "$scratch"' EXIT
install -d -m 777 "$scratch/in" "$scratch/out"
stranger=(--user 4321:4321 --env HOME=/absent)

image=$("${buildah[@]}" from --pull-never bids-spatial)
"${buildah[@]}" run "${stranger[@]}" -v "$scratch/in:/in" "$image" \
    python -m bids_spatial.simulate /in/study
app=("${buildah[@]}" run "${stranger[@]}" -v "$scratch/in/study:/in:ro" -v "$scratch/out:/out"
    "$image" bids-spatial /in /out)
"${app[@]}" participant --contrast left=left
"${app[@]}" group --group-column group --covariates age
test -s "$scratch/out/sub-01.html"
test -s "$scratch/out/group.html"
strays=$(find "$("${buildah[@]}" mount "$image")" -user 4321)
if [[ -n $strays ]]; then
    echo "Written outside the output folder: $strays" >&2
    exit 1
fi

section() {
    awk -v name="%$1" '/^%/ { inside = ($1 == name); next } inside' Singularity.def |
        sed 's/{{ FETCH_ATLASES }}/0/; s/{{ VERSION }}/unknown/'
}
base=$("${buildah[@]}" from --pull-never bids-spatial-base)
while read -r source target; do
    [[ -z $source ]] || "${buildah[@]}" copy --quiet "$base" "$source" "$target"
done < <(section files)
"${buildah[@]}" run -v "$folder/wheels:/wheels:ro" "$base" sh -ec "$(section post)"
"${buildah[@]}" run "${stranger[@]}" "$base" sh -c "$(section environment; section test)"
"${buildah[@]}" run "${stranger[@]}" "$base" sh -c "$(section environment; section runscript)" \
    runscript --version
echo "The image ran both levels, and Singularity.def's %post, %test and %runscript ran in its base."
