"""The PEtab benchmark collection, fitted from its nominal values, and the PEtab test suite.

    python benchmarks/systems_biology.py COLLECTION [--reference FILE] [--suite FOLDER] [--only NAME ...]

COLLECTION is a checkout of Benchmarking-Initiative/Benchmark-Models-PEtab, and FOLDER one of
PEtab-dev/petab_test_suite. FILE is JSON, with the negative log-likelihood of each problem at its nominal
values. Each problem runs in a process of its own, which is stopped when its time is up.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from pathlib import Path

import qlpspline as qp

SAME = 0.05
"""Log-likelihoods that differ by less are equal."""


def run(path, pipe, fits):
    warnings.simplefilter("ignore")
    try:
        problem = qp.read_petab(path)
        pipe.send({"States": len(problem.ode.states), "Parameters": len(problem.nominal)})
        pipe.send({"nominal": problem.model.loglike(problem.nominal)})
        if fits:
            began = time.perf_counter()
            results = problem.model.fit(problem.nominal)
            pipe.send(
                {"llf": results.llf, "converged": results.converged, "seconds": time.perf_counter() - began}
            )
    except qp.InputError as error:
        pipe.send({"refusal": str(error)})


def measured(path, limit):
    """The limit starts again with each message, so that it holds for the fit alone."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=run, args=(path, theirs, limit > 0))
    process.start()
    theirs.close()
    found = {}
    try:
        while ours.poll(limit if "nominal" in found else None):
            found |= ours.recv()
        found["ending"] = f"over {limit:g}"
    except EOFError:
        found["ending"] = "failed" if limit > 0 else ""
    process.kill()
    process.join()
    return found


def report(collection, reference, only, limit):
    print(
        "| Problem | States | Parameters | Nominal log-likelihood | Less the reference | Gain | Seconds | "
        "Converged |"
    )
    print("| --- " * 8 + "|")
    matched = reached = 0
    for folder in sorted((collection / "Benchmark-Models").iterdir()):
        if (reference and folder.name not in reference) or (only and not folder.name.startswith(tuple(only))):
            continue
        own = folder / f"{folder.name}.yaml"
        found, name = measured(own if own.exists() else folder, limit), folder.name.split("_")[0]
        if "nominal" not in found:
            print(f"| {name} | | | {found.get('refusal', 'failed')} | | | | |", flush=True)
            continue
        gap = found["nominal"] + reference.get(folder.name, float("nan"))
        cells = [
            name,
            found["States"],
            found["Parameters"],
            f"{found['nominal']:.3f}",
            f"{round(gap, 3) + 0:.3f}",
        ]
        if "llf" in found:
            gain = found["llf"] - found["nominal"]
            cells += [
                f"{round(gain, 2) + 0:.2f}",
                f"{found['seconds']:.1f}",
                "yes" if found["converged"] else "no",
            ]
            reached += gain > -SAME
        else:
            cells += [found.get("refusal", ""), found["ending"], ""]
        matched += abs(gap) < SAME
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print(f"\n{matched} match the reference, and {reached} fit as well as their nominal values or better.")


def report_suite(suite):
    import yaml

    cases, passed = sorted((suite / "petabtests/cases/v1.0.0/sbml").glob("[0-9]*")), 0
    for case in cases:
        problem = qp.read_petab(case / f"_{case.name}.yaml")
        solution = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
        passed += abs(problem.model.loglike(problem.nominal) - solution["llh"]) < solution["tol_llh"]
    print(f"{passed} of the test suite's {len(cases)} cases give its log-likelihood.\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("collection", type=Path)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--suite", type=Path)
    parser.add_argument("--only", nargs="+", default=())
    parser.add_argument("--limit", type=float, default=120, help="seconds for a fit; 0 leaves the fits out")
    given = parser.parse_args()
    if given.suite:
        report_suite(given.suite)
    report(
        given.collection,
        json.loads(given.reference.read_text()) if given.reference else {},
        given.only,
        given.limit,
    )
