"""Every speed figure, each as a ratio to a baseline measured in the same run."""

import importlib
import pkgutil
import sys

from threadpoolctl import threadpool_limits

import benchmarks


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    wanted = [f"speed_{part}" for part in sys.argv[1:]]
    for name in wanted or [name for name in names if name.startswith("speed_")]:
        module = importlib.import_module(f"benchmarks.{name}")
        with threadpool_limits(1):
            for figure in module.measure():
                print(figure, flush=True)


if __name__ == "__main__":
    main()
