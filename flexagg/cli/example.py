"""`flexagg example`: a starter study that needs no checkout."""

from argparse import Namespace
from pathlib import Path

from flexagg.study.starter import write_starter


def main(args: Namespace) -> int:
    paths = write_starter(args.folder)
    print(f"Wrote to {args.folder}: {', '.join(path.name for path in paths)}\nTry:")
    print(f"  flexagg run {_quoted(paths[0])} --out out")
    print(f"  flexagg aggregate {_quoted(args.folder / 'feeder.json')} --vm-pu 0.97:1.04 --out out-feeder")
    print(f"  flexagg batch {_quoted(args.folder / 'day.toml')} --out out-day")
    return 0


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)
