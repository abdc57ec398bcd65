"""Fuzz for a bounded time, one target after another. It needs `pip install atheris`.

    python -m tests.fuzz                       every target, for 60 s each
    python -m tests.fuzz sip phone --seconds 600
    python -m tests.fuzz phone --replay FILE   one finding, without atheris

Keep a finding, once it is fixed, in tests/fuzz/test_findings.py.
"""

import argparse
import hashlib
import random
import re
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

from tests.fuzz import targets
from tests.fuzz.mutation import mutate

SECONDS_FOR_ONE_INPUT = 20


def fuzz(name, seconds, folder):
    """libFuzzer ends the process. Findings are saved and passed over, so that one does not hide the next."""
    import atheris

    with atheris.instrument_imports(include=["twisted_sipua"], enable_loader_override=False):
        from tests.fuzz.checks import check

        target = targets.load(name)
        check(target, target.SEEDS[0])  # for what is imported on first use
    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)

    def try_one(data):
        try:
            check(target, data)
        except Exception:
            report = traceback.format_exc()
            places = "".join(re.findall(r'File ".*", line \d+', report)[-2:])
            path = folder / f"finding-{hashlib.sha256(places.encode()).hexdigest()[:8]}"
            if not path.exists() or len(data) < path.stat().st_size:
                path.write_bytes(data)
                path.with_suffix(".txt").write_text(report, errors="backslashreplace")

    def change(data, most, seed):
        chance = random.Random(seed)
        return atheris.Mutate(data, most) if chance.random() < 0.3 else mutate(data, target, chance)[:most]

    flags = [f"-max_total_time={seconds}", f"-timeout={SECONDS_FOR_ONE_INPUT}", "-max_len=16384"]
    flags += [f"-artifact_prefix={folder}/finding-", "-print_final_stats=1"]
    atheris.Setup([name, *flags, str(corpus)], try_one, custom_mutator=change)
    atheris.Fuzz()


def supervise(name, seconds, root):
    """True if nothing was found."""
    folder = root / name
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.glob("finding-*"):
        old.unlink()
    command = [sys.executable, "-m", __package__, name, "--child", f"--seconds={seconds}", f"--folder={root}"]
    with (folder / "log").open("wb") as log:
        status = subprocess.run(command, stdout=log, stderr=log, timeout=seconds + 300).returncode
    runs = re.search(rb"number_of_executed_units: (\d+)", (folder / "log").read_bytes())
    findings = [path for path in folder.glob("finding-*") if not path.suffix]
    print(f"{name}: {int(runs[1]) if runs else 0} inputs, {len(findings)} findings", *findings, sep="\n  ")
    if status:
        print(f"  the fuzzer ended with status {status}: see {folder / 'log'}")
    return not (status or findings)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="TARGET", help=", ".join(targets.NAMES))
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--folder", type=Path, help="for the corpus and findings; give it again to go on")
    parser.add_argument("--replay", type=Path, metavar="FILE")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.seconds < 1 or not set(options.names) <= set(targets.NAMES):
        parser.error(f"give at least one second, and targets from {', '.join(targets.NAMES)}")
    if options.replay:
        from tests.fuzz.checks import check

        if len(options.names) != 1:
            parser.error("--replay needs one target")
        return check(targets.load(options.names[0]), options.replay.read_bytes())
    root = options.folder or Path(tempfile.mkdtemp(prefix="sipua-fuzz-"))
    if options.child:
        return fuzz(options.names[0], options.seconds, root / options.names[0])
    clean = [supervise(name, options.seconds, root) for name in options.names or targets.NAMES]
    return 0 if all(clean) else 1


if __name__ == "__main__":
    sys.exit(main())
