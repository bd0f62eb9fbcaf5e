"""A pytest plugin. All pod tests share one node, and those of a file share one cluster on it."""

import contextlib
from collections.abc import Iterator

import pytest

from lab.server import Server

from .cluster import Cluster
from .node import Node


@pytest.fixture(scope="session")
def cluster_node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    with contextlib.ExitStack() as cleanup:
        yield Node(tmp_path_factory.mktemp("node"), cleanup)


@pytest.fixture(scope="module")
def empty_cluster(
    cluster_node: Node, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Cluster]:
    with contextlib.ExitStack() as cleanup:
        cluster = Cluster(cluster_node, tmp_path_factory.mktemp("cluster"), cleanup)
        yield cluster
        for pod in cluster.pods:
            assert not any("panicked" in pod.logs(name) for name in pod.ids), pod.name


@pytest.fixture
def world(empty_cluster: Cluster) -> Iterator[Server]:
    """http://world.test/, which no policy lists."""
    server = empty_cluster.network.serve("world.test", lambda call: call.reply(b"the world"))
    yield server
    server.close()
