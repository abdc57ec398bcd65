"""A certificate's fingerprint, as people copy it from OpenSSL, a browser or SDP."""

import re

_LABEL = re.compile(r"(?i)\s*(?:sha-?256)?\s*(?:fingerprint)?\s*[=:]?")


def parse_fingerprint(text: str) -> bytes:
    """The SHA-256 digest. Raises ValueError."""
    digits = re.sub(r"[\s:-]", "", _LABEL.sub("", text[:400], count=1))
    if not re.fullmatch(r"[0-9A-Fa-f]{64}", digits):
        raise ValueError(
            "it must be a SHA-256 fingerprint of 64 hex digits, "
            "as `openssl x509 -noout -fingerprint -sha256 -in CERTIFICATE` prints"
        )
    return bytes.fromhex(digits)
