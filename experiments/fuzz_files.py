"""Damage stored templates, fits and validations at random, and see what the readers do.

    scripts/run python experiments/fuzz_files.py [SECONDS [SEED]]

A reader may refuse a file or return what was stored. Anything else is printed as a fault. A file of
version 1 has no checksum over all of it, so a changed one is only counted.
"""

import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchhalo as th
from torchhalo.results.storage import FIT_FORMAT
from torchhalo.templates.base import TEMPLATE_FORMAT
from torchhalo.validation.result import VALIDATION_FORMAT

STORED = Path(__file__).parent.parent / "tests" / "stored"
KINDS = {
    "template": (TEMPLATE_FORMAT, th.load_template, th.Template.save),
    "fit": (FIT_FORMAT, th.load_fit, th.save_fit),
    "validation": (VALIDATION_FORMAT, th.load_validation, th.Validation.save),
}


def spoil(raw: bytes, random: np.random.Generator) -> bytes:
    """Cut, flip, repeat or zero some bytes; as often as not in HDF5's own records."""
    marks = [raw.find(b"\x89HDF"), raw.find(b"GCOL")]
    marks += [raw.find(x, random.integers(len(raw))) for x in (b"TREE", b"HEAP", b"SNOD")]
    start = random.integers(len(raw))
    if random.random() < 0.5:
        start = min(max(random.choice(marks), 0) + int(2 ** random.uniform(0, 10)), len(raw) - 1)
    stop = start + int(2 ** random.uniform(0, 12))
    head, part, tail = raw[:start], raw[start:stop], raw[stop:]
    flipped = bytes([part[0] ^ 1 << random.integers(8)]) + part[1:]
    return [
        head,
        head + tail,
        head + flipped + tail,
        head + flipped + tail,
        head + part + part + tail,
        (head + part + part + tail[len(part) :])[: len(raw)],
        head + bytes(len(part)) + tail,
    ][random.integers(7)]


def outcomes(
    folder: Path, seed: int, versions: tuple[int, ...] = (1, 2)
) -> Iterator[tuple[int, str]]:
    """For one damaged file after another: its format version, and what reading it did."""
    path, copy, random = folder / "damaged.h5", folder / "copy.h5", np.random.default_rng(seed)

    def stored_again(kind: str, source: Path) -> object:
        form, load, save = KINDS[kind]
        save(load(source), copy)
        header, arrays = form.read(copy)
        return repr(header), {name: (x.shape, x.tobytes()) for name, x in arrays.items()}

    originals = []
    for old in sorted(STORED.glob("*-v1*.h5")):
        kind = old.name.partition("-")[0]
        truth = stored_again(kind, old)
        originals += [(v, kind, (old, copy)[v - 1].read_bytes(), truth) for v in versions]
    while True:
        version, kind, raw, truth = originals[random.integers(len(originals))]
        path.write_bytes(spoil(raw, random))
        try:
            yield version, "unchanged" if stored_again(kind, path) == truth else "changed"
        except th.InputError as error:
            yield version, "refused" + ", as HDF5 hangs or crashes" * ("hangs" in str(error))
        except Exception:
            yield version, traceback.format_exc()


def main(seconds: int = 600, seed: int = 0) -> None:
    counts: Counter[tuple[int, str]] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        start = last = time.monotonic()
        slowest = 0.0
        for outcome in outcomes(Path(folder), seed):
            counts[outcome] += 1
            now = time.monotonic()
            slowest, last = max(slowest, now - last) if counts.total() > 1 else 0.0, now
            if now - start > seconds:
                break
    for (version, outcome), count in sorted(counts.items()):
        print(f"version {version}: {count:6} {outcome}")
    print(f"{counts.total()} files in {seconds} s; the slowest took {slowest:.1f} s")
    sys.exit(any("Traceback" in x or (version, x) == (2, "changed") for version, x in counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
