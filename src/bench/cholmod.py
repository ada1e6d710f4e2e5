"""Solves the equations in lower.txt and right.txt with CHOLMOD, and prints the seconds and then the solution."""

import time
from pathlib import Path

from cvxopt import cholmod, matrix, spmatrix


def main() -> None:
    entries = [line.split() for line in Path("lower.txt").read_text().splitlines()]
    lower = spmatrix([float(e[2]) for e in entries], [int(e[0]) for e in entries], [int(e[1]) for e in entries])
    right = [float(value) for value in Path("right.txt").read_text().split()]
    times: list[float] = []
    for _ in range(3):
        solution = matrix(right)
        started = time.perf_counter()
        cholmod.linsolve(lower, solution)
        times.append(time.perf_counter() - started)
    print(min(times), *solution)


main()
