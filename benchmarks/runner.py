"""A study's command line, and its runs, which are kept as lines of JSON so that it resumes."""

import argparse
import itertools
import json
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

RESULTS, STORED = Path(__file__).parent / "results", Path(__file__).parent / "stored"
FIRST_SEED = 1000  # `auto` was tuned on seeds below this
QUICK = {"--quick": {"action": "store_true", "help": "a small trial of the command"}}


@dataclass
class Study:
    """What a command can do.

    Attributes:
        parts: Functions of the parsed arguments, each of which prints its tables.
        seeds: How many there are by default. The arguments have them as a range.
        first_seed: The default of that option.
        problems: The names of the problems, by the name of their set.
        usual_sets: The sets that run by default, if not all of them.
        methods: The names of all the methods. A study that has some keeps its runs.
        ours: Those that run by default. The name "peers" stands for all the others.
        stored: The file in `stored/` for the other methods' runs. Ours, or all if there is no such
            file, go to `results/`, which git ignores.
        options: The keywords of `add_argument` for each further flag.
    """

    parts: Sequence[Callable]
    seeds: int | None = None
    first_seed: int = FIRST_SEED
    problems: Mapping[str, Collection[str]] = field(default_factory=dict)
    usual_sets: Collection[str] = ()
    methods: Collection[str] = ()
    ours: Collection[str] = ("auto",)
    stored: str | None = None
    options: Mapping[str, dict] = field(default_factory=dict)

    def parse(self, name, description, words):
        """The arguments, with the chosen `parts` as functions and each set as its `problems`."""
        parts = {part.__name__: part for part in self.parts}
        parser = self._parser(name, description)
        if len(parts) > 1:
            parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
        arguments = parser.parse_args(words)
        chosen = getattr(arguments, "parts", None) or parts
        if unknown := [part for part in chosen if part not in parts]:
            parser.error(f"There is no part {unknown[0]!r}. Choose from {', '.join(parts)}.")
        if self.seeds:
            arguments.seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
        if self.problems:
            names = (n for given in arguments.problems for n in self.problems.get(given, [given]))
            arguments.problems = [*dict.fromkeys(names)]
        if "peers" in getattr(arguments, "methods", ()):
            named = [method for method in arguments.methods if method != "peers"]
            arguments.methods = named + [m for m in self.methods if m not in (*named, *self.ours)]
        arguments.parts = [parts[part] for part in chosen]
        return arguments

    def _parser(self, name, description):
        parser = argparse.ArgumentParser(f"python -m benchmarks {name}", description=description)

        def add_names(flag, choices, default):
            text = "of: " + "; ".join(choices).replace("%", "%%")
            settings = {"choices": choices, "default": [*default], "metavar": "NAME"}
            parser.add_argument(flag, nargs="+", help=text, **settings)

        if self.seeds:
            parser.add_argument("--seeds", type=int, default=self.seeds, help="how many")
            parser.add_argument("--first-seed", type=int, default=self.first_seed)
        if sets := self.problems:
            add_names(
                "--problems", [*sets, *itertools.chain(*sets.values())], self.usual_sets or sets
            )
        if len(self.methods) > 1:
            add_names("--methods", ["peers", *self.methods], self.ours)
        if self.methods:
            parser.add_argument("--results", type=Path, default=RESULTS / f"{name}.jsonl")
            parser.add_argument("--report", action="store_true", help="print the kept runs only")
            parser.set_defaults(methods=[*self.ours], ours=self.ours, peers=None)
        if self.stored:
            parser.add_argument("--peers", type=Path, default=STORED / self.stored)
        for flag, settings in self.options.items():
            parser.add_argument(flag, **settings)
        return parser


class Runs(list):
    """Records of runs, each with its "problem", "method" and "seed"."""

    @classmethod
    def read(cls, path):
        """Those in a file. An earlier release's are stored with a "label" for their method."""
        lines = path.read_text().splitlines() if path and path.exists() else []
        return cls(r | {"method": r.get("label") or r["method"]} for r in map(json.loads, lines))

    def of(self, problem=None, method=None):
        """Those that gave an answer, on this problem and by this method if they are named."""
        own = (r for r in self if problem in (None, r["problem"]) and method in (None, r["method"]))
        return Runs(r for r in own if r.keys() - {"problem", "method", "seed", "error"})

    def values(self, key):
        return np.array([r[key] for r in self])

    def mean(self, key):
        """Infinite if there are no runs, so that a method without any is never the best."""
        return float(self.values(key).mean()) if self else np.inf


class Keeper:
    """Makes each run once. `run(problem, method, seed)` gives its measures, or None if unsuited."""

    def __init__(self, arguments, run):
        self._arguments, self._run = arguments, run
        kept = Runs.read(arguments.peers) + Runs.read(arguments.results)
        self.known = {(r["problem"], r["method"], r["seed"]): r for r in kept}

    def get(self, problem, method, seed):
        key, arguments = (problem, method, seed), self._arguments
        if key not in self.known and not arguments.report:
            is_peer = arguments.peers is not None and method not in arguments.ours
            if (measures := self._measures(key, is_peer)) is not None:
                self.known[key] = {"problem": problem, "method": method, "seed": seed} | measures
                path = arguments.peers if is_peer else arguments.results
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("a") as file:
                    print(json.dumps(self.known[key]), file=file)
        return self.known.get(key)

    def _measures(self, key, is_peer):
        """A peer's own crash is a result. One of ours, or a missing package, ends the study."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._run(*key)
        except Exception as error:
            if not is_peer or isinstance(error, ImportError):
                raise
            print(f"{key} ended in {error!r}", file=sys.stderr)
            return {"error": repr(error)[:100]}


def complete(arguments, run, paired=False):
    """Make the missing runs. Return ours on the seeds, and the peers' on any unless `paired`."""
    keeper, seeds = Keeper(arguments, run), arguments.seeds
    for seed, problem, method in itertools.product(seeds, arguments.problems, arguments.methods):
        keeper.get(problem, method, seed)
    is_limited = paired or arguments.peers is None
    return Runs(
        r
        for (problem, method, seed), r in keeper.known.items()
        if problem in arguments.problems
        and (seed in seeds or not (is_limited or method in arguments.ours))
    )
