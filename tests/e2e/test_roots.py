"""Agents that a root vouches for, through a chain of links."""

from urllib.parse import urlsplit

import pytest
from checks import assert_rejected, python_initiator

from lab.lab import READ
from peer import jose
from peer.party import link


def rooted(lab, root_scope=("*",), leaf_scope=("*",), **policy):
    """An initiator whose chain runs from a root, through a department, to its own key."""
    root, department = jose.new_key(), jose.new_key()
    trust = [
        {
            "origin": f"https://*.test:{urlsplit(lab.origin('a')).port}",
            "root": jose.did(root),
            "grant": ["*"],
        }
    ]
    lab.agent("b", lab.server(), trust=trust, **policy)
    initiator = python_initiator(lab)
    party = initiator.party
    party.chain = [
        link(root, jose.did(department), list(root_scope)),
        link(department, party.id, list(leaf_scope), cnf={"jkt": party.key.thumbprint()}),
    ]
    return initiator, root, department


def test_a_root_vouches_for_an_agent_that_is_not_pinned(lab):
    initiator, _, _ = rooted(
        lab, capabilities=[READ | {"preconditions": {"counterparty_delegation": "required"}}]
    )
    initiator.shake_hands()
    assert initiator.call("/data/public/x").text == "ok"


def test_a_link_wider_than_its_parent_gains_nothing(lab):
    initiator, _, _ = rooted(lab, ["task-execute:summarize"], ["data-read", "task-execute"])
    assert_rejected(initiator.shake_hands, "scope_unsatisfiable", "link 1")
    scope = initiator.shake_hands(capability_ids=["data-read", "task-execute"])
    assert [(c["id"], c["resources"]) for c in scope["capabilities"]] == [
        ("task-execute", ["task:summarize"])
    ]


@pytest.mark.parametrize(
    "fault",
    [
        "another root",
        "no cnf",
        "another key",
        "another agent",
        "gap",
        "expired",
        "origins",
        "index by another key",
    ],
)
def test_a_chain_that_does_not_reach_this_agents_key_is_rejected(lab, fault):
    initiator, root, department = rooted(lab)
    party, stranger = initiator.party, jose.new_key()
    bound = {"cnf": {"jkt": party.key.thumbprint()}}
    position, replacement, code = {
        "another root": (0, link(stranger, jose.did(department), ["*"]), "untrusted"),
        "no cnf": (1, link(department, party.id, ["*"]), "untrusted"),
        "another key": (
            1,
            link(department, party.id, ["*"], cnf={"jkt": stranger.thumbprint()}),
            "artifact_invalid",
        ),
        "another agent": (1, link(department, party.id + "2", ["*"], **bound), "artifact_invalid"),
        "gap": (1, link(stranger, party.id, ["*"], **bound), "artifact_invalid"),
        "expired": (
            1,
            link(department, party.id, ["*"], valid_until=jose.when(-1), **bound),
            "artifact_invalid",
        ),
        "origins": (
            0,
            link(root, jose.did(department), ["*"], origins=["https://*.corp.test"]),
            "artifact_invalid",
        ),
        "index by another key": (0, party.chain[0], "untrusted"),
    }[fault]
    party.chain[position] = replacement
    if fault == "index by another key":
        party.signers["index"] = stranger
    assert_rejected(initiator.shake_hands, code)
