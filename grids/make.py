"""Write the example grids as pandapower JSON: python grids/make.py FOLDER [NAME ...]"""

import argparse
from pathlib import Path

import pandapower as pp

from flexagg.grid.examples import EXAMPLES
from flexagg.output import write_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXAMPLES)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXAMPLES):
        parser.error(f"no example is called {', '.join(sorted(unknown))}")
    for name in arguments.names or EXAMPLES:
        print(write_text(pp.to_json(EXAMPLES[name]()), arguments.folder / f"{name}.json"))


if __name__ == "__main__":
    main()
