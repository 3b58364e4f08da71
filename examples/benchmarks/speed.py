"""Speed and scale, as ratios to peers measured in the same run.

    python examples/benchmarks/speed.py [--million] [--only TABLE ...] [--output docs/results]

Every timed call builds its system, so nothing is reused between calls, and ours include the
stability check. Thread settings are the defaults. Needs the extra `benchmarks`, and a git clone.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import growth
import large
import small


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--million", action="store_true", help="add the plate with 10^6 states")
    parser.add_argument("--output", type=Path, default=Path("build"), help="folder for the results")
    parser.add_argument("--only", nargs="+", help="the names of the tables to make")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # the peers warn a lot
    sizes = [100, 316, 1000][: 2 + options.million]
    for name, table in [
        ("speed_pade", small.against_pade),
        ("speed_tolerance", small.default_tolerances),
        ("speed_stability", small.stability_verdicts),
        ("speed_peers", small.against_peers),
        ("speed_growth", lambda: growth.growth(options.output / "growth.png")),
        ("speed_chain", large.chains),
        ("speed_plate", lambda: large.plate_scaling(sizes, options.output / "scaling.png")),
        ("speed_design", large.plate_design),
        ("speed_published", large.published_values),
    ]:
        if options.only and name not in options.only:
            continue
        text = table()
        print(text, flush=True)
        (options.output / f"{name}.md").write_text(text)


if __name__ == "__main__":
    main()
