"""The time to come within 2 of the best log-likelihood, beside pyPESTO with AMICI and Fides.

    python benchmarks/against_pypesto.py COLLECTION [--only NAME ...] [--limit SECONDS] [--repeats N]

COLLECTION is a checkout of Benchmarking-Initiative/Benchmark-Models-PEtab. The peer needs the extra "pypesto"
and a C++ compiler. The best log-likelihood is that at the published estimates.

Both sides get the same start, with each value three times too high or too low, or else no start. Either goes
on with further starts of its own until it arrives or its time is up. pyPESTO draws those as the problem says,
and uses forward sensitivities with the default Hessian of its Fides optimiser. Times are the processor's.
"""

import argparse
import logging
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import qlpspline as qp

PROBLEMS = "Boehm", "Bruno", "Crauste", "Fujita", "Raia", "Sneyd", "Brannmark", "Bachmann"
NEAR = 2.0
MANY_STARTS = 1_000


class Ended(BaseException):
    """Carries the seconds to arrive, or infinity. An optimiser would catch an ordinary exception."""


class Race:
    """A clock that stands still while a point is judged."""

    def __init__(self, best, limit):
        self.best, self.limit, self.began = best, limit, time.process_time()

    def judge(self, loglike):
        now = time.process_time()
        if now - self.began > self.limit:
            raise Ended(np.inf)
        if loglike() > self.best - NEAR:
            raise Ended(now - self.began)
        self.began += time.process_time() - now

    def run(self, search):
        try:
            search(self)
        except Ended as end:
            return end.args[0]
        return np.inf


class Ours:
    def __init__(self, path):
        self.problem = qp.read_petab(path)
        self.best = self.problem.model.loglike(self.problem.nominal)

    def loglike(self, params):
        try:
            return self.problem.model.loglike(params)
        except qp.InputError:
            return -np.inf

    def search(self, start, race):
        def watch(iteration):
            race.judge(lambda: self.loglike(iteration.params))

        for n_starts in (None, MANY_STARTS):
            try:
                results = self.problem.model.fit(start, callback=watch, n_starts=n_starts)
            except qp.InputError:
                continue
            race.judge(lambda llf=results.llf: llf)


class Peer:
    def __init__(self, path, folder):
        import pypesto.petab

        self.importer = pypesto.petab.PetabImporter.from_yaml(path, output_folder=folder)
        self.problem = self.importer.create_problem(verbose=False)
        self.table = self.importer.petab_problem.parameter_df
        self.names = [self.problem.x_names[k] for k in self.problem.x_free_indices]

    def scaled(self, start):
        import petab.v1

        return np.array([petab.v1.scale(start[k], self.table["parameterScale"][k]) for k in self.names])

    def search(self, start, nominal, race):
        import pypesto.optimize

        problem, objective = self.problem, self.problem.objective
        # Its objective has the priors and other constants, so it is judged by its own value at the estimates.
        offset, call = race.best + objective(self.scaled(nominal)), objective.call_unprocessed
        race.began = time.process_time()

        def watched(*arguments, **options):
            found = call(*arguments, **options)
            race.judge(lambda: offset - found.get("fval", np.inf))
            return found

        optimiser = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL)
        objective.call_unprocessed = watched
        try:
            for k in range(MANY_STARTS):
                given = start is not None and not k
                point = self.scaled(start) if given else problem.startpoint_method(1, problem)[0]
                inside = np.clip(point, problem.lb + 1e-8, problem.ub - 1e-8)
                optimiser.minimize(
                    problem, inside, str(k), optimize_options=pypesto.optimize.OptimizeOptions()
                )
        finally:
            del objective.call_unprocessed


def timed(build, *arguments):
    began = time.perf_counter()
    return build(*arguments), time.perf_counter() - began


def cell(seconds, limit):
    median = np.median(seconds)
    return f"{median:.3g}" if median < np.inf else f"over {limit:g}", f"({np.isfinite(seconds).sum()})"


def compare(path, limit, repeats):
    with tempfile.TemporaryDirectory() as folder:
        (ours, reading), (peer, compiling) = timed(Ours, path), timed(Peer, path, folder)
        nominal, cells = ours.problem.nominal, [f"{reading:.1f}", f"{compiling:.0f}"]
        bounds = peer.table.loc[nominal.index, ["lowerBound", "upperBound"]].to_numpy().T
        for is_given in (True, False):
            seconds = []
            for seed in range(repeats):
                np.random.seed(seed)  # pyPESTO draws from NumPy's global generator
                factors = np.random.default_rng(seed).choice([1 / 3, 3], len(nominal))
                start = (nominal * factors).clip(*bounds) if is_given else None
                # With no start, qlpspline does the same each time.
                mine = seconds[0][0] if seed and not is_given else None
                mine = mine or Race(ours.best, limit).run(lambda race, at=start: ours.search(at, race))
                theirs = Race(ours.best, limit).run(lambda race, at=start: peer.search(at, nominal, race))
                seconds.append((mine, theirs))
            cells += [" ".join(cell(each, limit)) for each in zip(*seconds, strict=True)]
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("collection", type=Path)
    parser.add_argument("--only", nargs="+", default=PROBLEMS)
    parser.add_argument("--limit", type=float, default=60, help="seconds for one search")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    print("Median seconds, and in brackets the number of searches that arrived.\n")
    print("| Problem | Reading | Compiling | Three times off | pyPESTO | No start | pyPESTO |")
    print("| --- " * 7 + "|")
    for name in given.only:
        folder = next((given.collection / "Benchmark-Models").glob(f"{name}_*"))
        cells = compare(folder / f"{folder.name}.yaml", given.limit, given.repeats)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
