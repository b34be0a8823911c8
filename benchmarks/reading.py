"""Ten times the bytes should take about ten times as long: python -m benchmarks.reading

Each file but the first has one cell, or one row, that grows. They are made to be hard on patterns.
"""

import contextlib
import tempfile
import time
import warnings
from pathlib import Path

import resem_dsl as rd
from benchmarks import populations as p


def with_cell(cell):
    return f"id,x\n1,é\n2,3\n3,4\n4,{cell}\n"


FILES = {
    "many rows": lambda n: "id,x\n" + "".join(f"{k},{k % 977}.5\n" for k in range(n // 12)),
    "one long word, cp1252": lambda n: with_cell("a" * n),
    "digits, then a letter": lambda n: with_cell("1" * n + "x"),
    "groups of digits": lambda n: with_cell('"1' + ",234" * (n // 4) + 'x"'),
    "digits and spaces": lambda n: with_cell("1 " * (n // 2) + "x"),
    "currency signs": lambda n: with_cell("$" * n + "x"),
    "apostrophes": lambda n: with_cell("'" * n),
    "quotes and spaces": lambda n: with_cell('"' + '"" ' * (n // 3) + '"'),
    "accents on one letter": lambda n: with_cell("a" + "\u0301\u0316" * (n // 4)),
    "lines in one cell": lambda n: with_cell('"' + "a,\n" * (n // 3) + '"'),
    "many columns": lambda n: "".join(
        ",".join(f"{x}{k}" for k in range(n // 30)) + "\n" for x in "x123"
    ),
}


def seconds(name, size, folder):
    path = Path(folder) / "data.csv"
    path.write_bytes(FILES[name](size).encode("cp1252" if "cp1252" in name else "utf-8"))
    times = []
    for _ in range(5):
        start = time.perf_counter()
        table = rd.read_table(path)
        for term in ("{}", "numeric({})", "categorical({})"):
            covariate = term.format(table.names[-1])
            with contextlib.suppress(rd.ResemError):
                rd.compile_design(f"Assign(CRE(1) | mahalanobis({covariate}) <= 9)", table)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    warnings.simplefilter("ignore", rd.ResemWarning)
    p.print_header("file", "seconds at 0.3 MB", "at 3 MB", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name in FILES:
            small, large = (seconds(name, size, folder) for size in (300_000, 3_000_000))
            p.print_row(name, f"{small:.3f}", f"{large:.3f}", f"{large / small:.1f}")


if __name__ == "__main__":
    main()
