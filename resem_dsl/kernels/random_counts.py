"""Random counts: controlled rounding among three or more arms, and Bernoulli assignment."""

import numpy as np

from resem_dsl.arrays import Ints, Words
from resem_dsl.kernels.generator import below
from resem_dsl.runtime.jit import kernel, step

_MOST_TOSSES = 1_000_000  # For one group, before an arm is left empty after all.


@kernel
def bernoulli_counts(seed: Words, sizes: Ints, bounds: Ints, must_fill: bool) -> Ints:
    """The counts, by group and arm, when each unit is assigned independently.

    A unit draws a number below `bounds[-1]`, and joins the first arm whose bound is above it. If
    it `must_fill` them all, a group that leaves an arm empty is assigned again.
    """
    state = seed[0], seed[1], seed[2], seed[3]
    counts = np.zeros((len(sizes), len(bounds)), np.int64)
    for group in range(len(sizes)):
        for _ in range(1 + must_fill * (_MOST_TOSSES // sizes[group] + 10)):
            counts[group] = 0
            for _ in range(sizes[group]):
                state, number = below(state, bounds[-1])
                arm = 0
                while number >= bounds[arm]:
                    arm += 1
                counts[group, arm] += 1
            if counts[group].min() > 0:
                break
    return counts


@kernel
def controlled_rounding(seed: Words, numerators: Ints, denominator: int) -> Ints:
    """Round a table of fractions at random, so that every entry and every total keeps its mean.

    Each of those ends at its floor or its ceiling. This is the unbiased controlled rounding of
    Cox (1987). One more row makes the columns' totals whole. A row or column with one fraction
    then has two, so the fractions form cycles. Adding and taking away the same amount in turn
    round a cycle keeps every total. The amount makes one entry whole, and its sign is drawn so
    that its mean is zero.
    """
    state = seed[0], seed[1], seed[2], seed[3]
    groups, arms = numerators.shape
    left = np.empty((groups + 1, arms), np.int64)  # Whole once it is 0 or the denominator.
    left[:groups] = numerators % denominator
    left[groups] = -left[:groups].sum(0) % denominator
    rows, heights = np.empty((arms, groups + 1), np.int64), np.full(arms, groups + 1)
    rows[:] = np.arange(groups + 1)  # For each column, a stack of the rows that may be fractions.
    path = np.empty((2 * arms + 2, 2), np.int64)
    for start in range(arms):
        while _other_row(left, denominator, rows, heights, start, -1) >= 0:
            first, stop = _cycle(left, denominator, rows, heights, start, path)
            up = down = denominator
            for at in range(first, stop):
                value = left[path[at, 0], path[at, 1]]
                value = value if at % 2 else denominator - value
                up, down = min(up, denominator - value), min(down, value)
            state, number = below(state, up + down)
            amount = up if number < down else -down
            for at in range(first, stop):
                left[path[at, 0], path[at, 1]] += amount if at % 2 else -amount
    return numerators // denominator + left[:groups] // denominator


@step
def _other_row(left: Ints, whole: int, rows: Ints, heights: Ints, column: int, skip: int) -> int:
    """A row other than `skip` with a fraction in `column`, or -1."""
    depth = 1
    while depth <= heights[column]:
        row = rows[column, heights[column] - depth]
        if not 0 < left[row, column] < whole:
            heights[column] -= 1
            rows[column, heights[column] + 1 - depth] = rows[column, heights[column]]
        elif row == skip:
            depth += 1
        else:
            return row
    return -1


@step
def _cycle(
    left: Ints, whole: int, rows: Ints, heights: Ints, column: int, path: Ints
) -> tuple[int, int]:
    """Walk down columns and along rows, writing the entries into `path`, until it meets itself."""
    row, length = -1, 0
    while True:
        row = _other_row(left, whole, rows, heights, column, row)
        path[length, 0], path[length, 1] = row, column
        for at in range(1, length, 2):
            if path[at, 0] == row:
                return at, length + 1
        column = (column + 1) % left.shape[1]
        while not 0 < left[row, column] < whole:
            column = (column + 1) % left.shape[1]
        path[length + 1, 0], path[length + 1, 1] = row, column
        length += 2
        for at in range(0, length, 2):
            if path[at, 1] == column:
                return at, length
