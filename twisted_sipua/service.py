"""The daemon: a phone with its accounts, control channel, log and metrics, as a Twisted service."""

from typing import TYPE_CHECKING, Any

from twisted.application.service import MultiService
from twisted.internet.defer import Deferred, gatherResults
from twisted.logger import Logger

from .activity_log import ActivityLog
from .config import Config
from .control.server import ControlServer
from .phone.errors import PhoneError
from .phone.phone import Phone

if TYPE_CHECKING:
    from .metrics import MetricsServer

log = Logger(namespace="sipua")


class CannotStart(SystemExit, Exception):
    """Ends the process with one line and status 1.

    As a SystemExit it prints no traceback. As an Exception it makes twistd remove its pid file and tell
    a daemonising parent, which would otherwise wait for ever.
    """

    def __init__(self, cause: object) -> None:
        super().__init__("sipua: " + " ".join(str(cause).splitlines()))


class PhoneService(MultiService):
    """Child services start before the accounts register, and stop after they have unregistered."""

    def __init__(self, reactor: Any, config: Config) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.reactor = reactor
        self.config = config
        self.phone = Phone(reactor, sip=config.sip, media=config.media, identity=config.identity)
        self.control = ControlServer(reactor, self.phone, config.control)
        self.metrics: MetricsServer | None = None
        self._activity: ActivityLog | None = None

    def bind(self) -> None:
        """Open every socket, unless that is done. Nothing is sent yet."""
        if self._activity is not None:
            return
        try:
            self.phone.start()
            self.control.start()
            if self.config.metrics.listen is not None:
                self.metrics = self._serve_metrics(self.config.metrics.listen)
        except PhoneError as error:
            raise self._give_up(error) from None
        self._activity = ActivityLog(self.reactor, self.phone)

    def _serve_metrics(self, endpoint: str) -> "MetricsServer":
        try:
            from .metrics import MetricsServer

            return MetricsServer(self.reactor, self.phone, endpoint)
        except ImportError:
            raise PhoneError("bad_setting", "metrics.listen: pip install 'twisted-sipua[metrics]'") from None
        except PhoneError as error:
            raise PhoneError(error.reason, f"metrics.listen: {error}") from None

    def _give_up(self, cause: object) -> CannotStart:
        self.control.abandon()
        if self.metrics is not None:
            self.metrics.abandon()
        return CannotStart(cause)

    def startService(self) -> None:
        self.bind()
        super().startService()  # type: ignore[no-untyped-call]
        for account in self.config.accounts:
            try:
                self.phone.add_account(account)
            except PhoneError as error:
                raise self._give_up(f"{account.aor}: {error}") from None
        self.announce()

    def announce(self) -> None:
        log.info("SIP on {addresses}", addresses=", ".join(self.phone.listening))
        for endpoint in self.control.endpoints:
            log.info("Control on {endpoint}", endpoint=endpoint)
        if self.control.page_url is not None:
            log.info("Web phone at {url}", url=self.control.page_url)
        if self.control.token_file is not None:
            log.info("The token is in {path}", path=self.control.token_file)
        if self.metrics is not None:
            log.info("Metrics at {url}", url=self.metrics.url)
        if not self.phone.accounts:
            log.warn("There is no account yet: give --account or [[account]], or send account.add")
        log.info("Ready")

    def stopService(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        # The phone goes first, so that clients hear their calls end.
        with log.failuresHandled("While stopping the phone"):
            await self.phone.stop()
        activity, self._activity = self._activity, None
        if activity is not None:
            activity.close()
        metrics, self.metrics = self.metrics, None
        servers = [server.stop() for server in (self.control, metrics) if server is not None]
        children = super().stopService()  # type: ignore[no-untyped-call]
        await gatherResults([*map(Deferred.fromCoroutine, servers), children])
