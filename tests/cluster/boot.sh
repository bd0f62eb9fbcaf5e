#!/usr/bin/env bash
# Usage: boot.sh TOOLS MOUNT-POINT [SOURCE TARGET]...
# Runs a node until stdin closes, and prints the pid of its first process. TOOLS is from
# scripts/fetch-node, and the node can read each SOURCE at its TARGET.
#
# The node has namespaces of its own with no route out, and its files are in memory. So all of it
# ends with that process, even if the tests are killed, but for its cgroups, which this removes.
set -euo pipefail

has_cgroup_v2() { [[ $(stat -fc %T /sys/fs/cgroup) == cgroup2fs ]]; }

# Prints the mount point of each hierarchy, its controllers, and this process's cgroup in it.
hierarchies() {
  while IFS=: read -r _ controllers path; do
    if has_cgroup_v2; then
      [[ -n $controllers ]] || echo "/sys/fs/cgroup - $path"
    elif [[ -n $controllers && -d /sys/fs/cgroup/${controllers#name=} ]]; then
      echo "/sys/fs/cgroup/${controllers#name=} $controllers $path"
    fi
  done </proc/self/cgroup
}

supervise() {
  cgroups=()
  trap remove_cgroups EXIT
  while read -r top controllers path; do
    # In a container, the mount may be of the process's own cgroup.
    [[ -d $top$path ]] || path=
    own=$(mktemp -d "$top$path/atn-gate-node.XXXXXX")
    cgroups+=("$own")
    if [[ $controllers == *cpuset* ]]; then
      for file in cpuset.cpus cpuset.mems; do cat "$top$path/$file" >"$own/$file"; done
    fi
  done < <(hierarchies)
  (
    for own in "${cgroups[@]}"; do echo "$BASHPID" >"$own/cgroup.procs"; done
    exec unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child "$0" --inside "$@"
  )
}

remove_cgroups() {
  for own in "${cgroups[@]}"; do find "$own" -depth -type d -delete; done
}

make_root() {
  tools=$1 root=$2
  shift 2
  mount -t tmpfs -o mode=755 node "$root"
  cd "$root"
  mkdir -p dev etc/{cni/net.d,containers} opt/cni/bin proc run sys tmp usr var/{lib,tmp}
  ln -s usr/{bin,lib,lib64,sbin} .
  ln -s ../run var/run
  mount -t overlay -o "ro,lowerdir=$tools/usr:/usr" usr usr
  mount -t tmpfs -o mode=755 local usr/local
  mount --rbind /dev dev
  mount -t proc proc proc
  mount -t sysfs sysfs sys
  if has_cgroup_v2; then
    mount -t cgroup2 cgroup2 sys/fs/cgroup
  else
    mount -t tmpfs cgroups sys/fs/cgroup
    while read -r top controllers _; do
      mkdir ".$top"
      mount -t cgroup -o "${controllers/#name=/none,name=}" cgroup ".$top"
    done < <(hierarchies)
  fi
  while (($#)); do
    if [[ -d $1 ]]; then mkdir -p ".$2"; else install -D /dev/null ".$2"; fi
    mount --bind -o ro "$1" ".$2"
    shift 2
  done
  pivot_root . tmp
  umount --lazy /tmp
  # containerd's shims must see the network namespaces that it mounts later.
  mount --make-rshared /
}

run_node() {
  # /proc is still the machine's.
  read -r pid _ </proc/self/stat
  make_root "$@"
  echo node >/proc/sys/kernel/hostname
  echo '127.0.0.1 localhost' >/etc/hosts
  echo 'root:x:0:0::/tmp:/bin/sh' >/etc/passwd
  touch /etc/resolv.conf
  ip link set lo up
  cp /usr/lib/cni/{host-local,loopback,ptp} /opt/cni/bin
  cp /cluster/network.conflist /etc/cni/net.d/10-pods.conflist
  cp /cluster/containerd.toml /etc
  # Version 2 gives no controller to the children of a cgroup that has processes, as the caller's has.
  if has_cgroup_v2; then sed -i '/disable_cgroup/s/false/true/' /etc/containerd.toml; fi
  containerd --config /etc/containerd.toml >&2 &
  echo "$pid"
  # As the first process, bash also reaps the shims while it waits.
  read -r || true
}

umask 022
if [[ $1 == --inside ]]; then run_node "${@:2}"; else supervise "$@"; fi
