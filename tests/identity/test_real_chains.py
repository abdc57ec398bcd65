"""US carriers' own certificates. They name real URLs, so nothing here has a network."""

import subprocess

import pytest

from harness.programs.installed import need
from tests.support.vectors import vector_folder
from twisted_sipua.identity.certificates.credential import Credential
from twisted_sipua.identity.certificates.reading import Certificate, split_certificates
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.certificates.stir_extensions import TN_AUTH_LIST
from twisted_sipua.identity.verdict import CheckFailed


@pytest.fixture(scope="module")
def folder():
    return vector_folder("sti")


@pytest.fixture(scope="module")
def chains(folder):
    blocks = (folder / "chains.pem").read_bytes().strip().split(b"\n\n")
    return [[Certificate(der) for der in split_certificates(block)] for block in blocks]


def judge(certificates, roots, moment):
    try:
        Credential.parse("".join(each.pem for each in certificates).encode()).trusted(
            roots, moment, moment, []
        )
    except CheckFailed as failure:
        return failure.reason
    return None


def test_every_root_is_read(folder):
    roots = Roots.from_file(folder / "roots.pem")
    assert (len(roots.certificates), roots.skipped) == (21, [])


def test_every_chain_passes_unless_its_tnauthlist_is_malformed(folder, chains):
    roots, malformed = Roots.from_file(folder / "roots.pem"), 0
    for leaf, issuer in chains:
        listed = leaf.fields.extensions.get_extension_for_oid(TN_AUTH_LIST).value.value
        reasons = {judge(order, roots, leaf.not_before + 3600) for order in ([leaf, issuer], [issuer, leaf])}
        # RFC 8226 section 9: a provider code is an IA5String inside the tag [0].
        if listed[2] == 0xA0 and listed[4:6] == bytes([0x16, len(listed) - 6]):
            assert reasons == {None}, leaf.name
        else:
            (reason,) = reasons
            assert reason.endswith(f"{leaf.name} has a malformed TNAuthList")
            malformed += 1
    assert (len(chains), malformed) == (118, 8)


def test_the_openssl_command_agrees(folder, chains, tmp_path):
    """With all the roots, and with every second one."""
    every = Roots.from_file(folder / "roots.pem")
    found = set()
    for roots in (every, Roots(every.certificates[::2], "half")):
        (tmp_path / "roots.pem").write_text("".join(root.pem for root in roots.certificates))
        for leaf, issuer in {chain[1].der: chain for chain in chains}.values():
            (tmp_path / "chain.pem").write_text(leaf.pem + issuer.pem)
            moment = int(leaf.not_before) + 3600
            flags = (
                f"-no-CApath -no-CAstore -CAfile roots.pem -untrusted chain.pem -attime {moment} chain.pem"
            )
            ran = subprocess.run(
                [need("openssl"), "verify", *flags.split()], cwd=tmp_path, capture_output=True
            )
            chained = "no valid chain" not in (judge([leaf, issuer], roots, moment) or "")
            assert chained == (ran.returncode == 0), leaf.name
            found.add(chained)
    assert found == {True, False}
