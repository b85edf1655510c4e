# A tag such as v0.1.0 publishes the image for amd64 and arm64, the chart that names it, and the binaries.
#
# It needs the variables IMAGE (where to push, with the registry's host) and SIDECARS (the chart's sidecars.repository),
# and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
env:
  IMAGE: ${{ vars.IMAGE }}
  SIDECARS: ${{ vars.SIDECARS }}

jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: The tag is the version of the crates and of the chart
        run: hack/package-chart "${GITHUB_REF_NAME#v}" "$IMAGE" "$SIDECARS" dist
      - run: cargo install --locked cargo-deny && cargo deny --locked check
      - uses: actions/upload-artifact@v4
        with: {name: chart, path: dist}

  image:
    needs: check
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - name: Build the image, and take its binary
        run: |
          docker build --tag larder .
          mkdir dist files.d
          docker cp "$(docker create larder)":/usr/local/bin/larder files.d/
          files.d/larder --version
          cp LICENSE files.d/
          ln -s larder files.d/kubectl-larder
          ln -s larder files.d/kubectl_complete-larder
          tar --create --gzip --directory files.d --file "dist/larder-${GITHUB_REF_NAME#v}-linux-$ARCH.tar.gz" .
      - name: Push
        env: {LOGIN: "${{ secrets.REGISTRY_USER }}", PASSWORD: "${{ secrets.REGISTRY_PASSWORD }}"}
        run: |
          docker login --username "$LOGIN" --password-stdin "${IMAGE%%/*}" <<<"$PASSWORD"
          docker tag larder "$IMAGE:${GITHUB_REF_NAME#v}-$ARCH"
          docker push "$IMAGE:${GITHUB_REF_NAME#v}-$ARCH"
      - uses: actions/upload-artifact@v4
        with: {name: "${{ matrix.arch }}", path: dist}

  publish:
    needs: image
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - name: Join the two images under one tag
        env: {LOGIN: "${{ secrets.REGISTRY_USER }}", PASSWORD: "${{ secrets.REGISTRY_PASSWORD }}"}
        run: |
          docker login --username "$LOGIN" --password-stdin "${IMAGE%%/*}" <<<"$PASSWORD"
          tag=$IMAGE:${GITHUB_REF_NAME#v}
          docker buildx imagetools create --tag "$tag" "$tag-amd64" "$tag-arm64"
      - name: Make the release
        env: {GH_TOKEN: "${{ github.token }}", GH_REPO: "${{ github.repository }}"}
        run: |
          (cd dist && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/* SHA256SUMS
