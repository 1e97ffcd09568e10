"""EGODriver beside Egor, SMT's EGO and smt-optim.

`--only` picks the races to run, by optimiser, half and problem, as in "Egor second half". Results
are kept under results/peers, and the table shows all that are there. So peers that cannot share
an environment can each be run from their own.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.harness import Plan, print_header, print_row
from benchmarks.peers import OPTIMISERS, race
from benchmarks.problems.black_box import BlackBox
from benchmarks.problems.peers import TUNED, UNTUNED

FOLDER = Path("results", "peers")
HALVES = {"first half": TUNED, "second half": UNTUNED}
# CPU seconds after which a study is cut short, and the number of seeds.
EFFORT = {"omkrig": (np.inf, 10), "Egor": (np.inf, 10), "SMT": (20.0, 1), "smt-optim": (20.0, 1)}

Races = list[tuple[bool, list[float]]]


def stored(optimiser: str, name: str) -> Races:
    path = FOLDER / f"{optimiser}, {name}.json"
    return json.loads(path.read_text()) if path.exists() else []


def runs(races: Races, box: BlackBox) -> float:
    """The geometric mean of the runs to the target. A miss counts as the budget."""
    return gmean([len(clock) if hit else box.budget for hit, clock in races])


def matched(name: str, peer: str) -> tuple[Races, Races]:
    """Our races and the peer's, on the seeds that both have."""
    ours, theirs = stored("omkrig", name), stored(peer, name)
    return ours[: len(theirs)], theirs[: len(ours)]


def count_hits(races: Races) -> int:
    return sum(hit for hit, _ in races)


def time_ratio(ours: Races, theirs: Races) -> float:
    """Our time over theirs, for each seed's first runs: as many as both made."""
    pairs = [list(zip(a, b, strict=False)) for (_, a), (_, b) in zip(ours, theirs, strict=False)]
    seconds = np.sum([np.subtract(pair[-1], pair[0]) for pair in pairs], axis=0)
    return seconds[0] / seconds[1]


def cell(races: Races, box: BlackBox) -> str:
    if not races:
        return "-"
    pace = 1e3 * np.mean([(clock[-1] - clock[0]) / len(clock) for _, clock in races])
    if all(not hit and len(clock) < box.budget for hit, clock in races):
        return f"over {min(len(clock) for _, clock in races)}, {pace:.0f} ms"
    return f"{runs(races, box):.0f}, {count_hits(races)}/{len(races)}, {pace:.0f} ms"


def print_half(half: str, problems: dict[str, BlackBox]) -> None:
    print_header(half.capitalize(), "Inputs", "Constraints", "Tolerance", "Budget", *OPTIMISERS)
    for name, box in problems.items():
        cells = [cell(stored(optimiser, name), box) for optimiser in OPTIMISERS]
        print_row(name, len(box.bounds), box.constraints, f"{box.tolerance:g}", box.budget, *cells)
    print()
    for peer in list(OPTIMISERS)[1:]:
        pairs = [(*matched(name, peer), box) for name, box in problems.items()]
        if pairs := [pair for pair in pairs if pair[0] and pair[1]]:
            line = f"time {gmean([time_ratio(ours, theirs) for ours, theirs, _ in pairs]):.3f}"
            if EFFORT[peer][0] == np.inf:
                share = gmean([runs(ours, box) / runs(theirs, box) for ours, theirs, box in pairs])
                hits = np.sum(
                    [(count_hits(ours), count_hits(theirs)) for ours, theirs, _ in pairs], 0
                )
                line += f", runs {share:.3f}, hits {hits[0]} to {hits[1]}"
            print(f"omkrig over {peer}, {len(pairs)} problems: {line}")
    print()


def draw_profiles() -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    for axes, (half, problems) in zip(figure.subplots(1, 2), HALVES.items(), strict=True):
        for side, optimiser in enumerate(("omkrig", "Egor")):
            needed = np.sort(
                [
                    len(clock) / (len(box.bounds) + 1) if hit else np.inf
                    for name, box in problems.items()
                    for hit, clock in matched(name, "Egor")[side]
                ]
            )
            effort = np.linspace(0, 30, 601)
            solved = np.searchsorted(needed, effort, side="right") / max(len(needed), 1)
            axes.step(effort, 100 * solved, where="post", label=optimiser)
        axes.set(title=half.capitalize(), xlabel="Runs / (inputs + 1)", xlim=(0, 30), ylim=(0, 100))
        axes.set_ylabel("Studies at the target [%]")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.savefig(FOLDER / "data_profile.png", dpi=100)


def main(plan: Plan) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for optimiser, (limit, seeds) in EFFORT.items():
        for half, problems in HALVES.items():
            for name, box in problems.items():
                able = optimiser != "SMT" or not box.constraints
                if able and plan.wants(f"{optimiser} {half} {name}"):
                    races = plan.over_seeds(partial(race, OPTIMISERS[optimiser], box, limit), seeds)
                    (FOLDER / f"{optimiser}, {name}.json").write_text(json.dumps(races))
    for half, problems in HALVES.items():
        print_half(half, problems)
    draw_profiles()
