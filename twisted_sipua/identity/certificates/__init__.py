"""Signers' certificates, and the roots that they must chain to."""
