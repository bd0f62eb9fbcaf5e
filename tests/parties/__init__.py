"""Buyers and sellers for A2CN and OAP, on jwcrypto and rfc8785. They share no code with the gate.

The hosts check signatures and little else, and know no mandate. So whatever is stopped, the gate
has stopped.
"""
