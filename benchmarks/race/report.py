"""The race's tables, plot and verdicts."""

import statistics
from pathlib import Path
from typing import Any

from benchmarks import common

Result = dict[str, Any]

_SMALLEST = 4000  # Rows from which a real set counts towards the headline.
_EVENTS = {"l1": "L1", "path": "L1 path", "bounds": "bounds", "groups": "groups"}


def _seconds(entry: dict[str, Any]) -> float:
    return statistics.median(entry["times"])


def has_peer(result: Result) -> bool:
    """Whether any has finished."""
    return "seconds" in result.get("adelie", {}) or any("seconds" in x for x in result["heats"])


def _winners(result: Result) -> list[dict[str, Any]]:
    """jaxsan's best entry, and the peers'."""
    entries = list(result["final"])
    if "seconds" in (
        adelie := result.get("adelie", {})
    ):  # It runs alone, and this is its best time.
        entries.append(adelie | {"times": [adelie["seconds"]] * len(entries[0]["times"])})
    sides = ([x for x in entries if (x["name"] == "jaxsan") == us] for us in (True, False))
    return [min(side, key=_seconds) for side in sides]


def speed_up(result: Result) -> float:
    ours, theirs = _winners(result)
    return _seconds(theirs) / _seconds(ours)


def _of_event(results: dict[str, Result], event: str) -> dict[str, Result]:
    return {x.rpartition(":")[2]: r for x, r in results.items() if x.rpartition(":")[0] == event}


def _counts(name: str, result: Result) -> bool:
    return result["shape"][0] >= _SMALLEST and name != "generated"


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.1f}"


def _duel(result: Result) -> list[str]:
    ours, theirs = _winners(result)
    ratios = [b / a for a, b in zip(ours["times"], theirs["times"], strict=True)]
    spread = f"{speed_up(result):.2g} ({min(ratios):.2g}–{max(ratios):.2g})"
    marked = spread if speed_up(result) >= 1 else f"**{spread}**"
    return [_ms(_seconds(ours)), _ms(_seconds(theirs)), theirs["name"], marked]


def _first_call(result: Result) -> str:
    """Only the first format's is the first call of its process."""
    return _ms(result["final"][0]["first"])


def tables(results: dict[str, Result]) -> str:
    smooth, sparse = [], []
    for name, r in _of_event(results, "").items():
        label = name.removesuffix(".csv") + f", {r['loss']}" * (r["loss"] != "logistic")
        peaks = "/".join(f"{x['peak'] / 1e6:,.0f}" for x in _winners(r))
        shape, first = "{:,}×{:,}".format(*r["shape"]), _first_call(r)
        smooth.append([label + "†" * (not _counts(name, r)), shape, *_duel(r), first, peaks])
    for event, label in _EVENTS.items():
        for name, r in _of_event(results, event).items():
            sparse.append([f"{name.removesuffix('.csv')}, {label}", *_duel(r), _first_call(r)])
    duel = ["jaxsan, ms", "best peer, ms", "which", "speed-up"]
    headers = (
        ["Set", "shape", *duel, "first call, ms", "peak MB, jaxsan/peer"],
        ["Set", *duel, "first call, ms"],
    )
    return "\n\n".join(map(common.table, headers, (smooth, sparse)))


def plot(results: dict[str, Result], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    counted = {x: r for x, r in _of_event(results, "").items() if _counts(x, r)}
    names = sorted(counted, key=lambda name: speed_up(counted[name]))
    ratios = [speed_up(counted[name]) for name in names]
    labels = [f"{name.removesuffix('.csv')}, {counted[name]['loss']}" for name in names]
    figure = Figure(figsize=(7, 1 + 0.24 * len(names)), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.2g}" for ratio in ratios], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(*ratios, 1) / 1.5, max(ratios) * 1.5))
    axes.set(xlabel="the best peer's time ÷ jaxsan's, warm, to ‖∇f‖ ≤ 1e-6", ylim=(-1, len(names)))
    axes.xaxis.set_major_locator(LogLocator(2))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    figure.savefig(path, dpi=100)


def verdicts(results: dict[str, Result]) -> bool:
    met = []
    for event, label, target in [("", "L2", 2.5), *((*x, 1) for x in _EVENTS.items())]:
        ratios = [
            speed_up(r) for x, r in _of_event(results, event).items() if event or _counts(x, r)
        ]
        if not ratios:
            continue
        mean, claim = common.geometric_mean(ratios), f"over {len(ratios)} sets (target {target})"
        met.append(common.verdict(f"{label}: {mean:.2f} times as fast {claim}", mean >= target))
        if event in ("bounds", "groups"):  # These have a target only for the mean.
            continue
        losses = sum(ratio < 0.9 for ratio in ratios)
        met.append(common.verdict(f"{label}: below 0.9 on {losses} of them (target 0)", not losses))
    for name, path in _of_event(results, "path").items():
        if cold := results.get(f"l1:{name}"):
            fits = _seconds(_winners(path)[0]) / _seconds(_winners(cold)[0])
            met.append(common.verdict(f"{name}: a path is {fits:.0f} fits (target 15)", fits <= 15))
    return all(met)
