"""Which provisional responses to acknowledge (RFC 3262 section 4)."""

from twisted_sipua.wire.message import Response

MAX_PRACKS = 256


def is_reliable(response: Response) -> bool:
    return "100rel" in response.tokens("require") and response.number("rseq") is not None


class Pracks:
    """For one INVITE or re-INVITE, with its forks and its retries."""

    def __init__(self) -> None:
        self._latest: dict[tuple[str | None, int], int] = {}  # by To tag and CSeq
        self._count = 0

    def rack_for(self, response: Response) -> str | None:
        """The RAck header for a reliable response. None for one that is repeated or out of order."""
        key, rseq = (response.to.tag, response.cseq.number), response.number("rseq") or 0
        if rseq != self._latest.get(key, rseq - 1) + 1 or self._count >= MAX_PRACKS:
            return None
        self._latest[key] = rseq
        self._count += 1
        return f"{rseq} {response.cseq}"
