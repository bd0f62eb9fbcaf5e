"""A DNS tree of our own, from a signed root down, served by Knot on loopback."""

import datetime
import os
import shutil
import subprocess
from pathlib import Path

import dns.dnssec
import dns.exception
import dns.message
import dns.query
import dns.zone
from cryptography.hazmat.primitives.asymmetric import ec
from dns.dnssectypes import Algorithm
from dns.rdtypes.ANY.DNSKEY import DNSKEY

from .gate import free_port
from .waiting import eventually

APEX = "$TTL 60\n@ SOA ns.invalid. admin.invalid. 1 60 60 600 60\n@ NS ns.invalid.\n"


def sign(origin: str, records: str) -> tuple[str, DNSKEY]:
    zone = dns.zone.from_text(APEX + records, origin, relativize=False)
    private = ec.generate_private_key(ec.SECP256R1())
    key = dns.dnssec.make_dnskey(private.public_key(), Algorithm.ECDSAP256SHA256, flags=257)
    start = datetime.datetime.now(datetime.UTC) - datetime.timedelta(hours=1)
    dns.dnssec.sign_zone(zone, keys=[(private, key)], inception=start, lifetime=86400)
    return zone.to_text(relativize=False), key


class Zones:
    """Each zone has one TXT record, at `_atn`, and is sound or broken as it is named."""

    def __init__(self, folder: Path, text: str) -> None:
        record, zones, root = f"_atn TXT {text}\n", {}, ""
        for name in ("signed", "forged", "stripped", "unsigned"):
            zones[name], key = sign(f"{name}.", record.replace("atn1", "atn0", name == "forged"))
            root += f"{name} NS ns.invalid.\n"
            if name != "unsigned":
                root += f"{name} DS {dns.dnssec.make_ds(f'{name}.', key, 'SHA256')}\n"
        zones["forged"] = zones["forged"].replace("v=atn0", "v=atn1")
        zones["stripped"] = zones["unsigned"] = APEX + record
        zones["."], key = sign(".", root)

        folder.mkdir()
        anchor, self.port = folder / "root.key", free_port()
        anchor.write_text(f". 60 IN DNSKEY {key.to_text(chunksize=0)}\n")
        self.policy = {"servers": [f"127.0.0.1:{self.port}"], "trust_anchors": str(anchor)}
        config = (
            f"server:\n  listen: 127.0.0.1@{self.port}\n  rundir: {folder}\n"
            f"database:\n  storage: {folder}\ncontrol:\n  listen: {folder}/s\nzone:\n"
        )
        for number, (name, zone) in enumerate(zones.items()):
            (folder / f"{number}.zone").write_text(zone)
            config += f"  - domain: {name}\n    file: {folder}/{number}.zone\n"
        (folder / "knot.conf").write_text(config)
        program = shutil.which("knotd", path=f"{os.environ['PATH']}:/usr/sbin") or "knotd"
        self.process = subprocess.Popen([program, "-c", folder / "knot.conf"])
        eventually(lambda: all(self.serves(name) for name in zones))

    def serves(self, zone: str) -> bool:
        try:
            question = dns.message.make_query(zone, "SOA")
            return bool(dns.query.udp(question, "127.0.0.1", 0.2, self.port).answer)
        except (dns.exception.Timeout, OSError):
            return False

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
