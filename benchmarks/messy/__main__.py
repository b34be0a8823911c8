"""Compare messy studies with R, and check their coverage. Needs Rscript: see peers.R."""

import argparse

from benchmarks.messy import summary
from benchmarks.messy.run import REDRAWS, SEED, STUDIES, run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=STUDIES)
    parser.add_argument("--redraws", type=int, default=REDRAWS, help="for a study's coverage")
    parser.add_argument("--seed", type=int, default=SEED)
    options = parser.parse_args()
    findings = run(options.studies, options.redraws, options.seed)

    print(summary.table(summary.by_family(findings) | {"all": findings}).to_string(), end="\n\n")
    print(summary.table(summary.by_feature(findings)).to_string())
    for title, lines in {
        "Refused studies": summary.refusals(findings),
        "Refused redraws": summary.refused_redraws(findings),
        "Disagreements with R": summary.disagreements(findings),
        "Studies that cover too little": summary.undercovering(findings),
    }.items():
        print(f"\n{title}: {len(lines)}", *lines, sep="\n")


if __name__ == "__main__":
    main()
