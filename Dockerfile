# Builds the image that every Larder container runs:
#
#   docker build -t larder .
#
# To pack a binary that is already built, give its folder as the context:
#
#   docker build -t larder --build-arg BINARY=prebuilt -f Dockerfile FOLDER
#
# BASE_IMAGE must be Debian or one of its kin, with a C library no older than the one that the binary was built on.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG BASE_IMAGE=debian:bookworm-slim
ARG BINARY=source

FROM ${BUILD_IMAGE} AS source
WORKDIR /src
COPY . .
RUN cargo build --release --locked --package larder && cp target/release/larder /larder

FROM scratch AS prebuilt
COPY larder /larder

FROM ${BINARY} AS binary

FROM ${BASE_IMAGE}
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates e2fsprogs librbd1 mount util-linux xfsprogs \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY --from=binary /larder /usr/local/bin/larder
ENTRYPOINT ["larder"]
