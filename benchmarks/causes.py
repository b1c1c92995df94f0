"""Whether each fault's misses name it: python -m benchmarks.causes [SEEDS]."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

from benchmarks.tables import print_header, print_row
from tests.trials import FAULT_CASES, causes_of


def main():
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
    print_header("Fault | Run | Its cause | Misses | Named | `unknown` | Another cause")
    with ProcessPoolExecutor() as pool:
        for case in FAULT_CASES:
            runs = zip(*product(("lab", "pluto"), seeds), strict=True)
            counts = sum(pool.map(partial(causes_of, case), *runs), Counter())
            total, named, unknown = (
                counts.total(),
                counts.pop(case.cause, 0),
                counts.pop("unknown", 0),
            )
            row = (
                ", ".join(f"`{key} = {str(value).lower()}`" for key, value in case.faults.items()),
                ", ".join(f"`{key} = {value}`" for key, value in case.settings.items()),
                f"`{case.cause}`",
                total,
                f"{100 * named / max(total, 1):.0f} %",
                unknown,
                ", ".join(f"{count} {cause}" for cause, count in counts.items()) or 0,
            )
            print_row(*row)


if __name__ == "__main__":
    main()
