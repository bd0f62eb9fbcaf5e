"""A cluster of one real node, for which the tests play the control plane and the kubelet."""

import os

import pytest

ON_THE_NODE = [
    pytest.mark.skipif(os.geteuid() != 0, reason="only root can run containerd for the pod tests"),
    # With `--dist loadgroup`, one worker runs them all.
    pytest.mark.xdist_group("node"),
    # The first of them waits for the images too.
    pytest.mark.timeout(300),
]
