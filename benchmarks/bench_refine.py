"""Refinement: its time beside a solve's, and on two ranks. `--quick` takes a tenth of the size."""

import sys

import harness
from harness import isolated, show, timed


def seconds(unknowns, solve):
    import dolfrac

    coarse = harness.unstructured_disc(unknowns // 4)
    dolfrac.refine(coarse, [])  # checks the mesh, which a solve on it would have done
    found = {}
    found["marked"] = timed(lambda: dolfrac.refine(coarse, lambda x: x[0] < 2))[0]
    found["uniform"], fine = timed(lambda: dolfrac.refine(coarse))
    if solve:
        dolfrac.solve(dolfrac.Problem(harness.unstructured_disc(1000), 0.5))  # compiles the forms
        found["solve"] = timed(lambda: dolfrac.solve(dolfrac.Problem(fine, 0.5)))[0]
    return found


def main():
    unknowns = 82_000 if "--quick" in sys.argv else 820_000
    print(f"Refinement of a disc to {unknowns:,} unknowns")
    one, two = isolated(seconds, unknowns, True), isolated(seconds, unknowns, False, ranks=2)
    show("seconds", one["uniform"])
    show("time over that of a solve", one["uniform"] / one["solve"], 0.5)
    show("time with every cell marked over that with marked=None", one["marked"] / one["uniform"], 2)
    show("speed-up on two ranks", one["uniform"] / two["uniform"], 1.3, at_most=False)


if __name__ == "__main__":
    harness.run(main, globals())
