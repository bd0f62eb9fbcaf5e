name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

# GitHub's Ubuntu images come with docker, kind, kubectl, helm and yq.
jobs:
  example:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        cni: [false, true]
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Compare the tag with the chart
        run: test "$GITHUB_REF_NAME" = "v$(yq .appVersion helm/atn-gate/Chart.yaml)"
      - name: Start a cluster that has the image
        run: |
          docker build -t "atn-gate:${GITHUB_REF_NAME#v}" .
          kind create cluster --wait 5m
          kind load docker-image "atn-gate:${GITHUB_REF_NAME#v}"
      - name: Install the example
        env:
          CNI: ${{ matrix.cni }}
        run: |
          helm install atn-gate helm/atn-gate -n atn-gate --create-namespace --wait -f helm/example/values.yaml \
            --set "cni.enabled=$CNI,admissionPolicy.enabled=true,valkey.bundled=true"
          kubectl apply -f helm/example/agents.yaml
          kubectl -n library rollout status deployment/librarian --timeout 5m
          kubectl -n research rollout status deployment/scout --timeout 5m
      - name: Wait for the scout's three lines
        run: |
          cat >expected <<'END'
          200 the contents of /datasets/public/birds
          403 out_of_scope https://librarian.library.svc.cluster.local:8443/datasets/staff/pay
          403 destination_not_listed https://paste.example/
          END
          for _ in {1..30}; do
            kubectl -n research logs deployment/scout -c agent --tail 3 >printed || true
            cmp -s expected printed && break
            sleep 5
          done
          diff expected printed
      - name: See that the API server has no doubts about the admission policy
        run: |
          kubectl wait validatingadmissionpolicy/atn-gate --for 'jsonpath={.status.observedGeneration}=1'
          kubectl get validatingadmissionpolicy/atn-gate -o 'jsonpath={.status.typeChecking.expressionWarnings}' >warnings
          diff /dev/null warnings
      - name: Hold the test pod to Pod Security's restricted level
        if: matrix.cni
        run: kubectl label namespace atn-gate pod-security.kubernetes.io/enforce=restricted
      - run: helm test atn-gate -n atn-gate --logs
      - name: Show what went wrong
        if: failure()
        run: |
          kubectl get pods,events --all-namespaces
          for namespace in atn-gate library research; do
            for pod in $(kubectl -n "$namespace" get pods -o name); do
              kubectl -n "$namespace" logs "$pod" --all-containers --prefix --tail 100 || true
            done
          done

  # Each on a machine of its own kind, since the image takes its libraries from the builder.
  image:
    needs: example
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Build and push
        env:
          ARCHITECTURE: ${{ matrix.architecture }}
          TOKEN: ${{ github.token }}
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/atn-gate:${GITHUB_REF_NAME#v}-$ARCHITECTURE"
          docker build -t "$image" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" \
            --label "org.opencontainers.image.revision=$GITHUB_SHA" .
          docker run --rm "$image" --version
          docker login ghcr.io -u "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$image"

  publish:
    needs: image
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Join the two images, and push a chart that names them
        env:
          TOKEN: ${{ github.token }}
        run: |
          version=${GITHUB_REF_NAME#v}
          registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          export IMAGE=$registry/atn-gate
          docker login ghcr.io -u "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker buildx imagetools create -t "$IMAGE:$version" "$IMAGE:$version-amd64" "$IMAGE:$version-arm64"

          yq -i '.image.repository = strenv(IMAGE)' helm/atn-gate/values.yaml
          helm package helm/atn-gate --version "$version"
          helm registry login ghcr.io -u "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          helm push "atn-gate-$version.tgz" "oci://$registry/charts"

  package:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      # A binary needs the glibc that it was linked with. AlmaLinux 8 has 2.28.
      - name: Build on an old glibc
        run: |
          rustup toolchain install 1.95 --profile minimal
          mkdir "$RUNNER_TEMP/build"
          docker run --rm -v "$(rustc +1.95 --print sysroot):/rust:ro" -v "$PWD:/src:ro" -w /src \
            -v "$RUNNER_TEMP/build:/build" almalinux:8 bash -ec '
              dnf install -qy gcc-toolset-14-gcc gcc-toolset-14-gcc-c++
              source /opt/rh/gcc-toolset-14/enable
              PATH=/rust/bin:$PATH cargo build --locked --profile dist --target-dir /build
              /build/dist/atn-gate --version'
      - name: Package
        run: ATN_GATE_BINARY=$RUNNER_TEMP/build/dist/atn-gate scripts/package packages
      - name: Check the version, the glibc and the metadata
        run: |
          ls packages/atn-gate-"${GITHUB_REF_NAME#v}"-linux-*.tar.gz packages/*-manylinux_2_28_*.whl
          pipx run twine==7.0.0 check --strict packages/*.whl
      - name: Install and try both
        run: |
          # `run` needs user namespaces, which Ubuntu restricts.
          sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
          scripts/check-install --packages packages wheel tarball
      - uses: actions/upload-artifact@v6
        with:
          name: packages-${{ matrix.architecture }}
          path: packages
          if-no-files-found: error

  release:
    needs: [package, publish]
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with: {pattern: packages-*}
      - name: Publish the wheels and the tarballs
        env:
          GH_REPO: ${{ github.repository }}
          GH_TOKEN: ${{ github.token }}
        run: |
          cat packages-*/SHA256SUMS >SHA256SUMS
          mv packages-*/*.whl packages-*/*.tar.gz .
          sha256sum --check SHA256SUMS
          flags=(--verify-tag --generate-notes)
          [[ $GITHUB_REF_NAME != *-* ]] || flags+=(--prerelease)
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" ./*.whl ./*.tar.gz SHA256SUMS

  pypi:
    needs: release
    if: vars.PUBLISH_TO_PYPI == 'true'
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    environment: pypi
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v7
        with: {pattern: packages-*}
      # PyPI would take a tarball for a source distribution.
      - run: mkdir dist && mv packages-*/*.whl dist
      - uses: pypa/gh-action-pypi-publish@release/v1
