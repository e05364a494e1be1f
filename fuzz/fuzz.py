"""Coverage-guided fuzzing of one parser. It needs `pip install atheris`.

    python -m fuzz.fuzz {c37118,recordings,matpower} FOLDER [libFuzzer options]

FOLDER keeps the corpus, and any input that crashed, took 30 s or needed 2 GB.
"""

import sys
import warnings
from pathlib import Path

import atheris

PARSERS = [
    f"dlmp.{name}"
    for name in (
        "common.channel_names",
        "common.text",
        "common.text_files",
        "files",
        "grid.network",
        "streamer.c37118",
        "streamer.channels",
        "streamer.recording",
    )
]


def main() -> None:
    with atheris.instrument_imports(include=PARSERS):
        from fuzz.targets import TARGETS

    if len(sys.argv) < 3 or sys.argv[1] not in TARGETS:
        sys.exit(__doc__)
    seeds, parse = TARGETS[sys.argv[1]]
    folder = Path(sys.argv[2])
    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    warnings.simplefilter("error")
    options = ["-max_total_time=600", "-max_len=4096", "-timeout=30", "-rss_limit_mb=2048"]
    options += [f"-artifact_prefix={folder}/", "-print_final_stats=1", *sys.argv[3:], str(corpus)]
    atheris.Setup([sys.argv[0], *options], lambda data: parse(data, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
