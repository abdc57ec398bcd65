"""What a call costs the real twistd phone, as a ratio to baresip in the same run. Linux only.

python -m benchmarks.compare [--rounds 3] [setup slow-setup pcmu recorded srtp opus]
"""

import argparse
import statistics

from benchmarks.load import audio_cost, call_seconds, setup_cost
from benchmarks.phones import Baresip, Ours

# Opus costs either phone so much that 200 calls would not fit one core.
AUDIO_CASES = {
    "pcmu": (200, {}),
    "recorded": (200, {"record": True}),
    "srtp": (200, {"srtp": True}),
    "opus": (40, {"opus": True}),
}
SETUP_RATES = {"setup": 200, "slow-setup": 50}
TRANSACTION_SECONDS = 33


def measure(kind, case):
    if case in SETUP_RATES:
        with kind(seconds=0.5) as phone:
            return setup_cost(phone, SETUP_RATES[case], linger=TRANSACTION_SECONDS)
    calls, options = AUDIO_CASES[case]
    with kind(seconds=call_seconds(calls) + 4, **options) as phone:
        result = audio_cost(phone, calls, srtp=case == "srtp", opus=case == "opus")
        if case == "recorded":
            # baresip names its files by the second, so its calls write into the same few.
            whole = sum(file.stat().st_size > 100_000 for file in phone.recordings())
            assert whole >= (calls if kind is Ours else 1), f"only {whole} recordings"
    return result


def spread(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=[*SETUP_RATES, *AUDIO_CASES])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for case in options.cases:
        rounds = [{kind: measure(kind, case) for kind in (Ours, Baresip)} for _ in range(options.rounds)]
        print(f"{case}: cpu_ms is for each {'call' if case in SETUP_RATES else 'call-second'}")
        for kind in (Ours, Baresip):
            keys = [key for key in rounds[0][kind] if key not in ("within_10_ms", "p99_ms")]
            figures = (f"{key} {spread([results[kind][key] for results in rounds])}" for key in keys)
            print(f"  {kind.name:14}", ", ".join(figures))
        print(
            "  ratio         ", spread([r[Ours]["cpu_ms"] / r[Baresip]["cpu_ms"] for r in rounds]), flush=True
        )


if __name__ == "__main__":
    main()
