"""What the accounts and calls of one phone share."""

import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.media.audio.clips import ClipCache
from twisted_sipua.media.audio.recorder import Recorders
from twisted_sipua.media.audio.sources import parse_source
from twisted_sipua.media.engine import MediaEngine
from twisted_sipua.phone.accounts.directory import Directory
from twisted_sipua.phone.accounts.keepalive import KeepAlives
from twisted_sipua.phone.calls.setup.strangers import Strangers
from twisted_sipua.phone.dispatch import Dispatcher
from twisted_sipua.phone.events import EventHub
from twisted_sipua.phone.settings.tables import IdentitySettings, MediaSettings, SipSettings
from twisted_sipua.phone.waiting import Pacer, Tasks, Waiters
from twisted_sipua.sip.dialog import Dialog, DialogId
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.timers import Reactor
from twisted_sipua.sip.transactions.server import Incoming

if TYPE_CHECKING:
    from twisted_sipua.media.device.sound_card import SoundCard
    from twisted_sipua.phone.call import Call
    from twisted_sipua.phone.calls.session import Session
    from twisted_sipua.phone.watches.subscription import Subscription

REGISTRATIONS_IN_10_MS = 5


class Core:
    def __init__(
        self, reactor: Reactor, sip: SipSettings, media: MediaSettings, identity: IdentitySettings
    ) -> None:
        self.reactor = reactor
        self.sip, self.media, self.identity = sip, media, identity
        self.default_source = parse_source(media.source)
        self.stopping = False
        self.hub = EventHub(time.time)
        dispatcher = Dispatcher(self)
        self.stack = Stack(reactor, dispatcher.request_received, dispatcher.ack_received, sip.nameservers)
        self.stack.is_in_call = dispatcher.is_in_call
        self.engine = MediaEngine(reactor, media.port_range(), rtp_timeout=media.rtp_timeout)
        self.clips = ClipCache(reactor)
        self.recorders = Recorders(reactor)
        self.keep_alives = KeepAlives(self.stack)
        self.registration_pacer = Pacer(reactor, REGISTRATIONS_IN_10_MS)
        # Work that a stopping phone should let finish, such as a BYE, and work that it need not.
        self.farewells = Tasks()
        self.tasks = Tasks()
        self.directory = Directory()
        self.strangers = Strangers()
        self.calls: dict[str, Call] = {}
        self.dialogs: dict[DialogId, tuple[Session, Dialog]] = {}
        # Our INVITEs that await their answer, by Call-ID and our tag.
        self.unanswered: dict[tuple[str, str], Callable[[Incoming], None]] = {}
        self.subscriptions: dict[tuple[str, str], Subscription] = {}  # by Call-ID and our tag
        self.invitations: set[tuple[object, ...]] = set()  # to detect a request that arrives by two paths
        self.unclaimed: dict[str, Call] = {}  # incoming calls that `next_call` has not handed out
        self.call_waiters: Waiters[Call] = Waiters(self.hub)
        self.ring_tones: dict[Session, str] = {}

    @cached_property
    def verifier(self) -> Verifier:
        """Raises ValueError for a bad roots file."""
        settings = self.identity
        return Verifier(
            self.reactor,
            ca_file=Path(settings.ca_file) if settings.ca_file else None,
            shaken_ca_file=Path(settings.shaken_ca_file) if settings.shaken_ca_file else None,
            fetch_allow=settings.fetch_allow,
            timeout=settings.timeout,
            schemes=settings.schemes,
            resolve=lambda host: self.stack.locator.addresses(host),
        )

    @cached_property
    def card(self) -> "SoundCard":
        from twisted_sipua.media.device.sound_card import SoundCard

        return SoundCard(self.reactor, self.media.input_device, self.media.output_device)

    async def close(self) -> None:
        self.engine.close()
        self.registration_pacer.close()
        self.tasks.cancel()
        self.farewells.cancel()
        if "verifier" in vars(self):
            self.verifier.close()
        await self.stack.close()
        await self.recorders.close()
        await self.clips.close()
        if "card" in vars(self):
            await self.card.close()
