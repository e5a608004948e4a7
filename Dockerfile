# Any base will do that has python3 (3.11 or later) with venv.
ARG BASE_IMAGE=python:3.13-slim-bookworm

FROM ${BASE_IMAGE} AS build
ARG FETCH_ATLASES=1
ARG VERSION=unknown
COPY . /src
RUN FETCH_ATLASES="${FETCH_ATLASES}" VERSION="${VERSION}" sh /src/containers/install.sh

FROM ${BASE_IMAGE}
ARG VERSION=unknown
LABEL org.opencontainers.image.title="bids-spatial" \
      org.opencontainers.image.description="A BIDS App for spatial statistics of fMRI and PET" \
      org.opencontainers.image.version="${VERSION}"
COPY --from=build /opt/bids-spatial /opt/bids-spatial
ENV PATH="/opt/bids-spatial/bin:${PATH}" \
    BIDS_SPATIAL_CONTAINED=1 \
    LANG=C.UTF-8 \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONNOUSERSITE=1 \
    TEMPLATEFLOW_HOME=/opt/bids-spatial/templateflow \
    TEMPLATEFLOW_AUTOUPDATE=0
# Nothing in the image belongs to this user, so any --user works as well.
USER 1000:1000
ENTRYPOINT ["/opt/bids-spatial/bin/bids-spatial"]
CMD ["--help"]
