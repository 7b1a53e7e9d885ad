# Publishes a release when a tag such as v1.2.3 is pushed. CONTRIBUTING.md has the steps.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        # The archive runs only where glibc is at least as new as the runner's, so these are old ones.
        include:
          - {arch: amd64, runner: ubuntu-22.04}
          - {arch: arm64, runner: ubuntu-22.04-arm}
    runs-on: ${{ matrix.runner }}
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - name: Build the archive
        run: |
          rustup default 1.95
          mkdir files
          cp "$(scripts/release)" files/
      - name: Build the image
        run: |
          docker build --file deploy/Dockerfile --tag "hookladder:$ARCH" .
          docker run --rm "hookladder:$ARCH" --version
          docker save "hookladder:$ARCH" | gzip >"files/hookladder-image-${GITHUB_REF_NAME#v}-$ARCH.tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: files-${{ matrix.arch }}
          path: files

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          path: files
          merge-multiple: true
      - uses: azure/setup-helm@v4
      - uses: anchore/sbom-action/download-syft@v0
      - name: Add the chart, the SBOM and the checksums
        run: scripts/release-files "$GITHUB_REF_NAME" files
      - name: Push the image
        if: vars.IMAGE != ''
        env:
          IMAGE: ${{ vars.IMAGE }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          name=$IMAGE:${GITHUB_REF_NAME#v}
          docker login "${IMAGE%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          for arch in amd64 arm64; do
            docker load --input files/hookladder-image-*-"$arch".tar.gz
            docker tag "hookladder:$arch" "$name-$arch"
            docker push "$name-$arch"
          done
          docker buildx imagetools create --tag "$name" "$name-amd64" "$name-arm64"
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" files/* --verify-tag --notes "CHANGELOG.md says what has changed, and how to upgrade."
