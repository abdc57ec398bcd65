"""Transports, server location, transactions, dialogs and digest (RFC 3261)."""
