"""Simulated venues: real servers on loopback that know what they sent.

Each venue's module has a `Simulator`, which puts that venue's wire protocol on `exchange.Exchange`.
They import nothing else of ticklake, so comparing a recording with them is an independent check.
"""
