#!/usr/bin/env bash
# Run in the node. Makes its three images from local files, and gives them to containerd:
#   atn-gate  from the real Dockerfile, whose `cargo build` only hands over the binary under test
#   programs  for every other container; it is empty until the node's /usr is mounted in it
#   pause     which holds a pod's namespaces
set -euo pipefail

cat >/etc/containers/policy.json <<'END'
{"default": [{"type": "reject"}], "transports": {"containers-storage": {"": [{"type": "insecureAcceptAnything"}]}}}
END
export STORAGE_DRIVER=overlay BUILDAH_ISOLATION=chroot

begin() {
  draft=$(buildah from scratch)
  root=$(buildah mount "$draft")
  chmod 755 "$root"
}

load() {
  buildah push -q "$1" "docker-archive:/tmp/$1.tar:localhost/$1:latest"
  ctr -n k8s.io images import "/tmp/$1.tar"
  rm "/tmp/$1.tar"
}

begin
for file in /bin/sleep $(ldd /bin/sleep | grep -o '/[^ ]*'); do install -D "$file" "$root$file"; done
buildah config --entrypoint '["/bin/sleep", "infinity"]' --user 65535 "$draft"
buildah commit -q --rm "$draft" pause
load pause

begin
mkdir "$root"/{etc,usr}
mkdir -m 1777 "$root/tmp"
ln -s usr/{bin,lib,lib64,sbin} "$root"
ln -s ../usr/lib/os-release "$root/etc"
buildah config --env PATH=/usr/local/bin:/usr/bin:/usr/sbin "$draft"
buildah commit -q --rm "$draft" programs
load programs

cat >/usr/local/bin/cargo <<'END'
#!/bin/sh
set -e
profile=$(echo "$*" | sed 's/.*--profile \([a-z]*\).*/\1/')
test -f Cargo.lock -a -f src/main.rs
mkdir -p "target/$profile"
ln -s /usr/local/lib/atn-gate "target/$profile/"
END
chmod +x /usr/local/bin/cargo
buildah tag programs "$(sed -n 's/^FROM \(.*\) AS build$/\1/p' /source/Dockerfile)"
volumes=()
for part in /usr /etc/debian_version /etc/ssl/certs /var/lib/dpkg; do
  volumes+=(--volume "$part:$part:ro")
done
buildah build --pull-never "${volumes[@]}" --tag atn-gate /source
load atn-gate
rm /usr/local/bin/cargo
