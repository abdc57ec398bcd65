"""Conversations that take a phone through its states. phone.py explains the notation."""

from tests.fuzz.targets import identity, sip, watch

SDP = """

v=0
o=- 1 1 IN IP4 192.0.2.1
c=IN IP4 192.0.2.1
m=audio 4000 RTP/AVP 0 101
a=rtpmap:101 telephone-event/8000"""
KEYED = SDP + "\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + "QUJD" * 10
ASSERTED = (
    '\nP-Asserted-Identity: "Bob" <sip:bob@example.net>, <tel:+12025550101;verstat=TN-Validation-Passed>'
)
ROUTED = "\nRecord-Route: <sip:192.0.2.1;lr>, <sip:example.com>\nAllow: UPDATE"
DIGEST = 'Digest realm="example.com", nonce="n", opaque="o", qop="auth,auth-int", algorithm=SHA-256'
REGISTERED = """
#re REGISTER 200 OK
Supported: id-coexist
Service-Route: <sip:edge@192.0.2.1;lr>, <sip:home.example.com;lr>"""
DIALLING = REGISTERED + "\n#do dial"
CALLING = f"{DIALLING}\n#re INVITE 200 OK{SDP}"
CALLED = f"{REGISTERED}\n#new INVITE{SDP}\n#do answer\n#in ACK"
ACTIVE = "\nSubscription-State: active;expires=60"
FRAGMENT = "\n#in NOTIFY\nEvent: refer\nContent-Type: message/sipfrag\nSubscription-State:"

CONTACT = '\nContact: "B" <sip:b%41;x=1@192.0.2.1:5060;transport=udp;maddr=192.0.2.1;ob>;expires=9'
USED = "\n#do press\n#do join\n#re REFER 202 Accepted\n#do hold\n#do wait\n#do hangup"

SCRIPTS = [
    # These spell out the headers that are otherwise filled in, so that they get changed too.
    f"""plain{CALLED}
#new INVITE sip:alice@192.0.2.10:5060;transport=udp;line=1
Via: SIP/2.0/UDP 192.0.2.1:5060;rport;branch=z9hG4bKa, SIP/2.0/TCP a.test;received=192.0.2.2
From: "B \\"b\\"" <sip:+12025550101;verstat=TN-Validation-Passed@example.net;user=phone>;tag=1
To: Alice <sip:alice@example.com>
Call-ID: a@b
CSeq: 7 INVITE
Max-Forwards: 70{CONTACT}{ROUTED}{SDP}
#do answer
#in ACK
From: <sip:bob@example.net>;tag=1
Call-ID: a@b
CSeq: 7 ACK
#do dial
#re INVITE 200 OK{SDP}{USED}""",
    f"plain{CALLED}\n#do dial\n#re INVITE 200 OK\nTo: <sip:b@example.com>;tag=2{CONTACT}{ROUTED}{SDP}{USED}",
    f"plain{CALLING}\n#in UPDATE\nCSeq: 9 UPDATE\nSession-Expires: 90;refresher=uas{CONTACT}{SDP}{USED}",
    f"""plain
#re REGISTER 200 OK
Via: SIP/2.0/UDP 192.0.2.10:5060;branch=$BRANCH;received=203.0.113.5;rport=6000{REGISTERED}
#do dial
#do wait""",
    f"""plain{REGISTERED}
#new INVITE
From: "Bob" <sip:bob@example.net>;tag=1
Identity: {identity.UNSIGNED}{ASSERTED}{ROUTED}{SDP}
#do answer
#do wait
#re BYE 200 OK""",
    f"""plain
#re REGISTER 401 Unauthorized
WWW-Authenticate: {DIGEST}
#re REGISTER 423 Interval Too Brief
Min-Expires: 900
#re REGISTER 200 OK
Contact: <sip:alice@192.0.2.10:5060>;expires=60;reg-id=1;pub-gruu="sip:alice@example.com;gr=1"
Expires: 60
Require: outbound
Flow-Timer: 20
Date: Mon, 21 Dec 2026 12:00:00 GMT
P-Associated-URI: <tel:+12025550100>
#do wait
#re OPTIONS 200 OK
#re REGISTER 503 Service Unavailable
Retry-After: 5 (soon);duration=1
Warning: 399 example.com "later\"""",
    "plain\n#re REGISTER 302 Moved\nContact: <sip:example.com:5060>\n#do dial\n#re REGISTER 439 No Outbound",
    f"""plain{DIALLING}
#re INVITE 407 Proxy Authentication Required
Proxy-Authenticate: {DIGEST}
#re INVITE 183 Session Progress
Require: 100rel
RSeq: 1{ASSERTED}{ROUTED}{SDP}
#re PRACK 200 OK
#in UPDATE{SDP}
#re INVITE 180 Ringing
To: <sip:bob@example.com>;tag=other
#re INVITE 200 OK
Session-Expires: 90;refresher=uac{ROUTED}
#do linger""",
    f"""plain{REGISTERED}
#do hide
#re INVITE 302 Moved
Contact: <sip:carol@example.com?Subject=x>;q=0.5, <tel:+12025550101>
#re INVITE 422 Too Short
Min-SE: 2000
#re INVITE 486 Busy Here
Reason: Q.850;cause=17;text="busy"
#re INVITE 603 Decline""",
    f"plain{DIALLING}\n#re INVITE 180 Ringing\n#do hangup\n#re CANCEL 200 OK\n#re INVITE 200 OK{SDP}",
    f"""tcp{CALLING}
#do hold
#re INVITE 491 Request Pending
#do pause
#re INVITE 200 OK{SDP}
a=recvonly
#do reset
#do pause{REGISTERED}
#in INVITE
#in ACK{SDP}
#in BYE
Reason: SIP;cause=200;text="done\"""",
    f"""plain{REGISTERED}
#new INVITE
Require: 100rel
Supported: timer
Session-Expires: 120;refresher=uas
Min-SE: 90
Expires: 300
#in PRACK
RAck: $RACK{SDP}
#in UPDATE{SDP}
#do answer
#in ACK
#do linger""",
    f"strict{REGISTERED}\n#new INVITE\nPrivacy: id{ASSERTED}{SDP}\n#in CANCEL\nReason: SIP;cause=200",
    f"""srtp{REGISTERED}
#new INVITE{KEYED}
#in ACK
#do press
#re INFO 200 OK
#in INFO
Content-Type: application/dtmf-relay

Signal=5
Duration=160
#in OPTIONS
#do hold
#re INVITE 200 OK{KEYED}
#do wait""",
    f"""plain{CALLED}
#in REFER
Refer-To: <sip:carol@example.com;method=INVITE?Replaces=c%3Bto-tag%3D1%3Bfrom-tag%3D2>
Referred-By: <sip:bob@example.net>
#re NOTIFY 200 OK
#re INVITE 180 Ringing
#re NOTIFY 200 OK
#re INVITE 200 OK{SDP}
#re NOTIFY 200 OK
#do pause""",
    f"""plain{CALLING}
#do transfer
#re REFER 202 Accepted{FRAGMENT} active

SIP/2.0 100 Trying{FRAGMENT} terminated;reason=noresource

SIP/2.0 200 OK""",
    f"plain{CALLED}\n#do dial\n#re INVITE 200 OK{SDP}\n#do join\n#re REFER 403 Forbidden\n#in BYE",
    f"plain{CALLED}\n#new INVITE\nReplaces: $DIALOG\nRequire: replaces{SDP}\n#in ACK\n#re BYE 200 OK",
    f"plain{DIALLING}\n#re INVITE 180 Ringing\n#new INVITE\nReplaces: $DIALOG;early-only{SDP}\n#in ACK",
    f"""plain{REGISTERED}
#new MESSAGE
Content-Type: multipart/mixed;boundary=b

--b
Content-Type: text/plain;charset="utf-16"

hi
--b--
#do write
#re MESSAGE 401 Unauthorized
WWW-Authenticate: {DIGEST}
#re MESSAGE 202 Accepted
#new NOTIFY
Event: message-summary

Messages-Waiting: yes""",
    *(
        f"""plain{REGISTERED}
#do {kind}
#re SUBSCRIBE 200 OK
Expires: 60
#in NOTIFY
Event: {event}{ACTIVE}{ROUTED}

{body.decode()}
#do wait
#re SUBSCRIBE 423 Interval Too Brief
Min-Expires: 900
#do pause
#re SUBSCRIBE 202 Accepted
#in NOTIFY
Event: {event}
Subscription-State: terminated;reason=probation;retry-after=3
#do pause"""
        for kind, event, body in [
            ("presence", "presence", watch.PRESENCE),
            ("dialog", "dialog", watch.LAMP),
            ("voicemail", "message-summary", watch.SUMMARY),
        ]
    ),
]
SEEDS = [script.encode() for script in SCRIPTS]

_ACTIONS = "dial hide write register unregister reset unwatch answer hangup hold resume transfer join press"
_METHODS = "INVITE ACK BYE CANCEL UPDATE PRACK INFO REFER NOTIFY MESSAGE OPTIONS SUBSCRIBE REGISTER".split()
_STATUSES = (
    "100 180 183 199 200 202 300 305 380 401 407 408 420 422 423 430 481 487 488 491 500 503 603".split()
)
_HEADERS = (
    "From To Call-ID Contact Via CSeq Record-Route Expires Content-Type Require Session-Expires".split()
)
WORDS = sip.WORDS + [
    word.encode()
    for word in [
        *(f"\n#do {action}" for action in f"{_ACTIONS} blink pause wait linger".split()),
        *(f"\n#in {method}" for method in _METHODS),
        *(f"\n#re {method} {status} X" for method in ("INVITE", "REGISTER") for status in _STATUSES),
        *(f"\n{name}: {value}" for name in _HEADERS for value in ("", "*", "0", "<tel:1>", "<x:y>;tag=")),
        *("\nFrom: <sip:bob@example.net>", "\nTo: <sip:bob@example.com>", "\nCall-ID: é"),
        *_METHODS,
        *_STATUSES,
    ]
]
