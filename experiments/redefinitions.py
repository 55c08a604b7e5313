"""Defines a map anew and solves it, again and again, as a notebook's cell does, and reports the memory. Linux only.

python experiments/redefinitions.py nodes|pieces [COUNT]
"""

import sys
from pathlib import Path

import jax

import jaxpart as jp


def main(operator, count="200"):
    print("| Definitions | memory maps | resident MiB |\n|---|---|---|")
    for turn in range(1, int(count) + 1):
        # The default makes it a new function to jaxpart, whose code may still come from a cache on disk.
        system = jp.Map(lambda x, p, turn=turn: 1 - 1.8 * abs(x), domain=(-2, 2))
        assert jp.solve(system, 0.03, tol=0.01, operator=operator).converged
        if turn % (int(count) // 10) == 0:
            maps, pages = (
                Path("/proc/self/maps").read_text().count("\n"),
                Path("/proc/self/statm").read_text().split()[1],
            )
            print(f"| {turn} | {maps} | {int(pages) // 256} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
