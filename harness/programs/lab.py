"""Three real SIP domains (Kamailio) on loopback. To run them by hand: python -m harness.programs.lab

    domain        digest   id-coexist, Service-Route  leaving it       entering it
    atlanta.test  MD5      yes                        signs, no PAI    strips PAI, verifies, asserts
    biloxi.test   SHA-256  yes                        signs, no PAI    strips PAI, verifies, asserts
    legacy.test   MD5      no                         PAI, unsigned    passes everything on

Each has its own address, with UDP and TCP on 5060 and TLS on 5061. Any user name works, with the
password "secret". The names are in no DNS, so an account needs `proxy`. The first two domains answer
403 to an initial request without their two Service-Route values in order. Certificates are served
on 127.0.0.1, so a phone needs `fetch_allow`. Signing by RFC 4474 needs Kamailio 5.7 or older.
The two that verify ask a further Kamailio, which has no TLS connections for a failed check to close.

An X-Lab header on a request changes its path; values combine.

    b2bua    the SDP is rewritten after the ingress proxy: the signature breaks, the PAI is sound
    transit  the SDP is rewritten between the domains: the signature breaks, no PAI is asserted
    forge    the calling domain adds a false PAI, which only legacy.test lets through
    shaken   signed with a SHAKEN PASSporT (attestation A) instead; use numbers as user names.
             The ingress does not verify it
"""

import contextlib
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path

from harness.programs.installed import need
from harness.programs.lab_pki import make_pki, serving_certificates
from harness.programs.processes import Peer, Process, is_bound, random_network, tail

ATLANTA, BILOXI, LEGACY = DOMAINS = ("atlanta.test", "biloxi.test", "legacy.test")
PASSWORD = "secret"
TEMPLATE = Path(__file__).with_name("lab_config") / "domain.cfg"
VERIFIER_TEMPLATE = TEMPLATE.with_name("verifier.cfg")
VERIFIER_PORT = 5090


class Lab(Peer):
    """`domains` chooses which to run. The other arguments are text for places in the template:

    `settings` are core parameters; `first_modules` are loaded before rr, as outbound must be;
    `modules` follow the others and their parameters; `routing` sees each new request first;
    `routes` are further route blocks. All may use the template's @IP@, @DOMAIN@ and @DIR@.
    `network` is the first three parts of its addresses, for use inside a network namespace.
    """

    def __init__(
        self,
        domains=DOMAINS,
        *,
        settings="",
        first_modules="",
        modules="",
        routing="",
        routes="",
        template=TEMPLATE,
        memory_mb=32,
        network=None,
    ):
        self._command = [need("kamailio"), "-DD", "-E", "--atexit=no", "-m", memory_mb, "-M", 8]
        self.domains = tuple(domains)
        self._template = Path(template).read_text()
        self._additions = {
            "SETTINGS": settings,
            "FIRST_MODULES": first_modules,
            "MODULES": modules,
            "ROUTING": routing,
            "ROUTES": routes,
        }
        self._network = network or random_network()
        self._servers = {}
        self._verifier = None
        self._verifier_address = self.address(self.domains[0])
        self._stack = contextlib.ExitStack()
        self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="siplab-")))
        self.ca_file = str(self.folder / "ca.pem")  # the root for TLS and RFC 4474
        self.sti_ca_file = str(self.folder / "sti-ca.pem")  # the root for SHAKEN
        make_pki(self.folder, {domain: self.address(domain) for domain in self.domains})
        self.certificates_url = self._stack.enter_context(serving_certificates(self.folder))

    def __str__(self):
        return "Kamailio lab"

    def address(self, domain):
        return f"{self._network}.{DOMAINS.index(domain) + 1}"

    def proxy(self, domain, transport="udp"):
        port = 5061 if transport == "tls" else 5060
        return f"sip:{self.address(domain)}:{port};transport={transport}"

    def account(self, user, domain=ATLANTA, transport="udp", **more):
        """A phone's [[account]] table. A registrar forgets nothing between tests: vary the user."""
        aor = f"sip:{user}@{domain}"
        return {"aor": aor, "password": PASSWORD, "proxy": self.proxy(domain, transport), **more}

    def config(self, *accounts):
        """A phone's configuration, trusting the lab's roots."""
        identity = {"ca_file": self.ca_file, "shaken_ca_file": self.sti_ca_file}
        return {
            "sip": {"ca_file": self.ca_file},
            "identity": {**identity, "fetch_allow": ["127.0.0.0/8"]},
            "account": list(accounts),
        }

    @property
    def logs(self):
        return {domain: tail(self.folder / f"{domain}.log") for domain in self.domains}

    def log(self):
        logs = {"verifier": tail(self.folder / "verifier.log", 1000), **self.logs}
        return "\n".join(f"{name}:\n{text[-3500:]}" for name, text in logs.items())

    def start(self, domain=None):
        """Start one domain, with no registrations, or all that are not running."""
        starting = [name for name in ([domain] if domain else self.domains) if name not in self._servers]
        for name in starting:
            coexist = [] if name == LEGACY else ["-A", "COEXIST"]
            self._servers[name] = self._run(name, self._domain_config(name), *coexist)
        if self._verifier is None and set(starting) - {LEGACY}:
            self._start_verifier()
        for name in starting:
            self._servers[name].wait_until(lambda name=name: _answers(self.address(name)), f"{name} answers")

    def stop(self, domain=None):
        """Stop one domain, or all, as a crash would."""
        for name in [domain] if domain else list(self._servers):
            self._servers.pop(name).stop(grace=0)
            _wait_until_free(self.address(name))

    def close(self):
        with self._stack:
            self.stop()

    def _start_verifier(self):
        """It runs until the lab closes."""
        self._verifier = self._run("verifier", VERIFIER_TEMPLATE.read_text())
        self._stack.callback(self._verifier.stop, grace=0)
        self._verifier.wait_until(
            lambda: _answers(self._verifier_address, VERIFIER_PORT), "the verifier answers"
        )

    def _run(self, name, config, *options):
        path = self.folder / f"{name}.cfg"
        verifier = f"{self._verifier_address}:{VERIFIER_PORT}"
        path.write_text(_fill(config, {"DIR": self.folder, "VERIFIER": verifier}))
        return Process([*self._command, "-Y", self.folder, "-f", path, *options], path.with_suffix(".log"))

    def _domain_config(self, domain):
        values = {
            **self._additions,
            **{name.partition(".")[0].upper(): self.address(name) for name in DOMAINS},
            "IP": self.address(domain),
            "DOMAIN": domain,
            "CERTS": self.certificates_url,
            "DIGEST": "SHA-256" if domain == BILOXI else "MD5",
        }
        return _fill(self._template, values)


def _fill(text, values):
    for key, value in values.items():
        text = text.replace(f"@{key}@", str(value))
    return text


def _wait_until_free(address):
    """Kamailio's children hold its sockets for a moment longer than it lives."""
    for _ in range(500):
        if not is_bound("udp", address, 5060) and not is_bound("tcp", address, 5060):
            return
        time.sleep(0.01)


def _answers(address, server_port=5060):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((address, server_port))
        probe.settimeout(0.2)
        host, port = probe.getsockname()
        probe.send(
            f"OPTIONS sip:{address} SIP/2.0\r\nVia: SIP/2.0/UDP {host}:{port};branch=z9hG4bK{port}\r\n"
            f"From: <sip:lab@{host}>;tag=1\r\nTo: <sip:lab@{host}>\r\n"
            "Call-ID: up\r\nCSeq: 1 OPTIONS\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n".encode()
        )
        return probe.recv(2048)


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with Lab() as lab, contextlib.suppress(KeyboardInterrupt):
        for domain in lab.domains:
            print(f"{domain:13} {lab.proxy(domain)}")
        print(f"Any user, password {PASSWORD!r}. Certificates and logs are in {lab.folder}", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
