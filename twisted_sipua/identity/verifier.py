"""The way in to signature checking. It loads no cryptography until a roots file or a signature needs it."""

import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twisted.logger import Logger

from twisted_sipua.identity.caller_id import SCHEMES, Scheme
from twisted_sipua.identity.fetching.address_guard import AddressGuard
from twisted_sipua.identity.fetching.jobs import Job, Waiting, in_thread
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.verdict import INVALID, UNFETCHABLE, CheckFailed, Verdict
from twisted_sipua.textfile import blaming
from twisted_sipua.wire.message import Request, Response

if TYPE_CHECKING:
    from twisted_sipua.identity.certificates.roots import Roots
    from twisted_sipua.identity.signatures.checker import Checker

_log = Logger()
_INTERNAL = "an internal error, which is in the log"
_STRIPPED = (
    "The Service-Route is not used, because the registrar's answer lacks the signature that this account "
    "expects, which a proxy may have removed."
)


class Verifier:
    """`resolve` turns a host name into IP addresses. A bad setting raises ValueError."""

    def __init__(
        self,
        reactor: Any,
        *,
        ca_file: Path | None = None,
        shaken_ca_file: Path | None = None,
        fetch_allow: Sequence[str] = (),
        timeout: float = 2.0,
        schemes: Collection[str] = SCHEMES,
        resolve: Callable[[str], Awaitable[list[str]]],
        wall_clock: Callable[[], float] = time.time,
        fetch_revocations: bool = True,
    ) -> None:
        for scheme in schemes:
            if scheme not in SCHEMES:
                raise ValueError(f"{scheme!r} is not a signature scheme; choose from {', '.join(SCHEMES)}.")
        self._reactor = reactor
        self._timeout = timeout
        self._schemes = frozenset(schemes)
        self._resolve = resolve
        self._wall_clock = wall_clock
        self._fetch_revocations = fetch_revocations
        self._guard = AddressGuard(fetch_allow)
        with blaming("identity.ca_file"):
            self._domain_roots = _read_roots(ca_file)
        with blaming("identity.shaken_ca_file"):
            self._number_roots = _read_roots(shaken_ca_file)
        every_file = filter(None, (self._domain_roots, self._number_roots))
        self.skipped_roots = [skipped for roots in every_file for skipped in roots.skipped]
        self._waiting = Waiting(reactor)
        self._import: Job[type[Checker]] | None = None
        self._checker: Checker | None = None
        self._signed_before: set[str] = set()
        self._closed = False

    def is_signed(self, request: Request) -> bool:
        """Whether `verify` may have anything to do."""
        return "identity" in request.fields and bool(self._schemes)

    async def verify(
        self,
        request: Request,
        *,
        recipient: Recipient,
        trusted_hop: bool,
        since: float | None = None,
        certificate: bytes | None = None,
        steps: list[str] | None = None,
    ) -> Verdict | None:
        """None where the request has no signature of a scheme in use. Never raises; ends within the timeout.

        Call it once for each transaction and `recipient`: a second time is a replay. `certificate` (PEM or
        DER) is used in place of any fetch. `steps` is filled with the explanation, even for a None.
        The timeout counts from `since`, a time of the reactor's, where the request has had to wait already.
        """
        if not self.is_signed(request):
            if steps is not None:
                signed = "identity" in request
                steps.append("Every scheme is switched off." if signed else "There is no Identity header.")
            return None
        steps = [] if steps is None else steps
        deadline = (self._reactor.seconds() if since is None else since) + self._timeout
        try:
            checker = self._checker or await self._load(deadline)
            return await checker.verify(request, recipient, trusted_hop, certificate, deadline, steps)
        except CheckFailed as failure:
            return Verdict.failed(_apparent_scheme(request), failure, steps)
        except OSError as error:
            return Verdict.failed(_apparent_scheme(request), _unable(error), steps)
        except Exception:
            _log.failure("Verifying a signature went wrong")
            return Verdict.failed(_apparent_scheme(request), CheckFailed(INVALID, _INTERNAL), steps)

    async def check_registration(
        self, request: Request, response: Response, domain: str, *, expects_signature: bool | None = None
    ) -> str | None:
        """RFC 3608 section 7: why the Service-Route in this 2xx to REGISTER must not be used. Never raises.

        With `expects_signature` None, an address whose registration has been signed once always expects it.
        """
        deadline, is_signed = self._reactor.seconds() + self._timeout, False
        try:
            if response.body and _mentions_smime(response):
                checker = self._checker or await self._load(deadline)
                is_signed = await checker.check_registration(request, response, domain, deadline)
        except CheckFailed as failure:
            reason = failure.reason
        except OSError as error:
            reason = _unable(error).reason
        except Exception:
            _log.failure("Checking a signed registration went wrong")
            reason = _INTERNAL
        else:
            if is_signed:
                self._signed_before.add(request.to.uri.text)
            elif expects_signature or (
                expects_signature is None and request.to.uri.text in self._signed_before
            ):
                return _STRIPPED
            return None
        why = f"the registrar's signed answer fails a check: {reason}"
        return f"The Service-Route is not used, because {why}."

    def close(self) -> None:
        """End every fetch and timer. Whoever is waiting gets a failed verdict now."""
        self._closed = True
        if self._checker is not None:
            self._checker.close()
        self._waiting.close()

    async def _load(self, deadline: float) -> "Checker":
        if (self._import is None or self._import.has_failed) and not self._closed:
            # The imports take about 100 ms, which calls in progress would hear.
            self._import = in_thread(self._reactor, _import_checker)
        job = self._import
        if job is None or not await self._waiting.for_any([job], deadline) or self._closed:
            raise CheckFailed(
                UNFETCHABLE, "the phone is stopping" if self._closed else "the check took too long"
            )
        if self._checker is None:
            self._checker = job.result()(
                self._reactor,
                self._waiting,
                domain_roots=self._domain_roots,
                number_roots=self._number_roots,
                guard=self._guard,
                resolve=self._resolve,
                timeout=self._timeout,
                schemes=self._schemes,
                wall_clock=self._wall_clock,
                fetch_revocations=self._fetch_revocations,
            )
        return self._checker


def _unable(error: OSError) -> CheckFailed:
    """As when the process has no descriptor to spare for loading code or roots."""
    return CheckFailed(UNFETCHABLE, f"the check could not be made: {error.strerror}")


def _import_checker() -> "type[Checker]":
    from twisted_sipua.identity.signatures.checker import Checker

    return Checker


def _read_roots(path: Path | None) -> "Roots | None":
    if path is None:
        return None
    from twisted_sipua.identity.certificates.roots import Roots

    return Roots.from_file(Path(path))


def _mentions_smime(response: Response) -> bool:
    return "pkcs7" in (response.get("content-type") or "").lower() or b"pkcs7" in response.body.lower()


def _apparent_scheme(request: Request) -> Scheme:
    value = request.get("identity") or ""
    return "rfc4474" if "." not in value else "shaken" if "shaken" in value else "passport"
