"""A Nagios or Icinga check: call an echo service, and report whether our tone comes back, and how well.

    SIPUA_PASSWORD=... python check_sip_call.py '*43' --account sip:monitor@pbx.example.com

The arguments go to `sipua call`, and can override the ones below.
"""

import json
import subprocess
import sys

OK, WARNING, CRITICAL, UNKNOWN = range(4)
COMMAND = "sipua call --json --timeout 10 --duration 5 --play tone:440 --expect-tone 440 --min-mos 3.8"


def check(arguments):
    try:
        run = subprocess.run([*COMMAND.split(), *arguments], capture_output=True, text=True)
    except OSError as error:
        return UNKNOWN, f"cannot run sipua: {error.strerror}"
    try:
        report = json.loads(run.stdout)
    except ValueError:
        return UNKNOWN, run.stderr.partition("\n")[0] or f"sipua gave no report (exit code {run.returncode})"
    if run.returncode not in (0, 1, 3, 4, 5):  # the fault is with this check, not with the service
        return UNKNOWN, report["error"]["message"]
    unmet = [each["name"] for each in report["expectations"] if not each["met"]]
    state = OK if report["ok"] else WARNING if (run.returncode, unmet) == (1, ["mos"]) else CRITICAL
    # A bar starts the performance data, and the far end wrote part of the message.
    text = "the tone came back" if report["ok"] else report["error"]["message"].replace("|", "/")
    if report["answered"] and (stats := report["stats"]):
        text += f" | setup={report['setup_seconds']}s mos={stats['mos'] or 'U'} jitter={stats['jitter_ms']}ms"
    return state, text


if __name__ == "__main__":
    if {"-h", "--help"} & set(sys.argv):
        print(f"{__doc__}\n    {COMMAND}\n\nSee 'sipua call --help'.")
        sys.exit(UNKNOWN)  # as Nagios plugins do, so that a check that tested nothing is never OK
    state, text = check(sys.argv[1:])
    print(f"SIP {['OK', 'WARNING', 'CRITICAL', 'UNKNOWN'][state]}: {text}")
    sys.exit(state)
