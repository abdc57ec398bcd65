"""The Python API: phones, accounts and calls."""
