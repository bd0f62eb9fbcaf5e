"""A second ATN implementation, written from docs/wire-profile.md on jwcrypto and rfc8785.

It shares no code with the gate. Each part can be made to lie, so that tests can show the gate
catching it.
"""
