"""The CPU time that a signature with a cached certificate adds to an incoming call, for each scheme.

python -m benchmarks.verification

Each figure is the time to parse an INVITE, verify it and decide its caller ID, less the same for an
unsigned one. The ratio is to the bare signature check in OpenSSL, which no verifier can avoid.
"""

import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from twisted.internet.defer import Deferred

from harness.signed_requests import BOB, CALLEE, CALLER, STI_CA, WEB_CA, World, authority, invite
from twisted_sipua.identity.decision import decide
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.wire.parser import parse_message
from twisted_sipua.wire.uri import Uri

TARGET_MS = 0.5
ROUNDS, CALLS = 7, 500
RECIPIENT = Recipient(BOB, Uri.parse(BOB), ["+12025550199"])
HOP = {"trusted_hop": True, "domain_vouches": True}


def call_ms(world, requests, trust):
    async def receive(data):
        request = parse_message(data)
        return decide(
            request, await world.verifier.verify(request, recipient=RECIPIENT, trusted_hop=True), **HOP
        )

    datagrams = [request.encode() for request in requests]
    callers = []
    started = time.process_time()
    for data in datagrams:
        Deferred.fromCoroutine(receive(data)).addCallback(callers.append)
    elapsed = time.process_time() - started
    assert [caller.trust for caller in callers] == [trust] * len(datagrams)
    return 1000 * elapsed / len(datagrams)


def bare_ms(key):
    is_rsa = isinstance(key, rsa.RSAPrivateKey)
    algorithm = (padding.PKCS1v15(), hashes.SHA1()) if is_rsa else (ec.ECDSA(hashes.SHA256()),)
    signature, public = key.sign(bytes(300), *algorithm), key.public_key()
    started = time.process_time()
    for _ in range(CALLS):
        public.verify(signature, bytes(300), *algorithm)
    return 1000 * (time.process_time() - started) / CALLS


def measure(world, sign, signer, parties):
    url = world.publish(signer)

    def signed(count):
        return [sign(invite(*parties), signer, url) for _ in range(count)]

    assert world.verify(*signed(1)).vouches  # fills the cache
    added, bare = [], []
    for _ in range(ROUNDS):
        unsigned = call_ms(world, [invite(*parties) for _ in range(CALLS)], "suspect")
        added.append(call_ms(world, signed(CALLS), "verified") - unsigned)
        bare.append(bare_ms(signer.key))
    return statistics.median(added), max(added), statistics.median(bare)


def main():
    domains, carriers = authority("Issuer", parent=WEB_CA), authority("Issuer", parent=STI_CA)
    with tempfile.TemporaryDirectory() as folder:
        world = World(Path(folder))
    compact, domain = partial(world.passport, compact=True), domains.domain("atlanta.test", "ec")
    cases = {
        "rfc4474, RSA 2048": (world.rfc4474, domains.domain("atlanta.test", "rsa"), ()),
        "passport, full": (world.passport, domain, ()),
        "passport, compact": (compact, domain, ()),
        # Either could have been signed as a number or as a URI, so the claims are rebuilt in turn.
        "compact, numeric URIs": (compact, domain, (CALLER, CALLEE)),
        "shaken": (world.shaken, carriers.shaken(), (CALLER, CALLEE)),
    }
    print(f"Median of {ROUNDS} rounds of {CALLS} calls; the target is under {TARGET_MS} ms.")
    print("scheme                 added ms  worst round  bare check ms  ratio")
    missed = False
    for name, case in cases.items():
        added, worst, bare = measure(world, *case)
        missed |= added >= TARGET_MS
        print(f"{name:22} {added:8.3f} {worst:12.3f} {bare:14.3f} {added / bare:6.1f}")
    return missed


if __name__ == "__main__":
    sys.exit(main())
