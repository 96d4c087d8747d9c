"""The tables of a sweep that decodes: error rates, the best gamma, Lambda, and where the curves cross."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sinter

from demfit.decoding.error_rates import Contest, Interval, best_gamma, error_rate, paper_gamma, pooled, with_interval
from demfit.decoding.per_round import crossings, error_per_cycle, suppression_factor
from demfit.decoding.registry import READINGS
from demfit.sweeps import pairing
from demfit.sweeps.points import Points, Row, in_order, interval_in, is_number, settings_of
from demfit.sweeps.scatter import design_effect
from demfit.sweeps.spec import DECODER_KEYS, Grid


def _effective(row: Row) -> tuple[Any, Any]:
    """(Errors, kept shots) of as many independent shots as the row's are worth."""
    kept = row["shots"] - row["discards"]
    effect = min(row.get("design_effect", 1), kept)
    return row["errors"] / effect, kept / effect


def _counts(stats: sinter.TaskStats, effect: float) -> Row:
    """A task's counts, and its error rate among the kept shots with the 95% interval. `effect` is `design_effect`."""
    counts: Row = {"shots": stats.shots, "discards": stats.discards, "errors": stats.errors}
    counts |= {"design_effect": effect} if effect > 1 else {}
    rate = error_rate(*_effective(counts))
    return counts | {"error_rate": rate.value, "low": rate.low, "high": rate.high}


def _settings(stats: sinter.TaskStats, grid: Grid) -> Row:
    settings = settings_of(stats, grid)
    if "method" in settings and any(grid.remove_drift):
        settings.setdefault("remove_drift", False)
    if any(grid.flags):
        settings.setdefault("flags", False)
    for name in grid.given(READINGS) if settings["decoder"] == "paper" else ():
        settings.setdefault(name, READINGS[name][0])
    return settings


def _contests(stats: list[sinter.TaskStats], grid: Grid) -> Iterator[tuple[list[tuple[Row, Row]], Contest]]:
    """For each simulation and fit: each decoder's (settings, figures), and their contest."""
    rivals: dict[str, list[sinter.TaskStats]] = {}
    for task in stats:
        shared = {key: value for key, value in settings_of(task, grid).items() if key not in DECODER_KEYS}
        rivals.setdefault(repr(shared), []).append(task)
    for tasks in rivals.values():
        is_paired = pairing.DECODERS in tasks[0].json_metadata
        each = pairing.by_decoder(tasks[0]) if is_paired else tasks
        errors = np.array([task.errors for task in each])
        kept = np.array([task.shots - task.discards for task in each])
        effect = max(map(design_effect, tasks))
        contest = Contest(errors, kept, pairing.disagreements(tasks[0]) if is_paired else None, effect)
        yield [(_settings(task, grid), _counts(task, effect)) for task in each], contest


class _Scan(NamedTuple):
    """One decoder at several gammas. The `contest` is of `gammas`, which begin with 0 if there is a baseline."""

    settings: Row
    figures: Row
    gammas: list[float]
    contest: Contest


def _scans(rows: list[tuple[Row, Row]], contest: Contest, asked: list[int]) -> Iterator[_Scan]:
    """One for each decoder with several gammas. Each gamma's improvement is added to its figures."""
    families: dict[tuple[Any, ...], dict[float, int]] = {}
    for number, (settings, _) in enumerate(rows):
        if "gamma" in settings:
            families.setdefault(pairing.family(settings), {})[settings["gamma"]] = number
    matching = {row.get("flags", False): k for k, (row, _) in enumerate(rows) if row["decoder"] == "matching"}

    for (_, _, flags, *_), number_of in families.items():
        plain = matching.get(flags)
        gammas = sorted(gamma for gamma, number in number_of.items() if number in asked)
        if len(gammas) < 2:
            continue
        numbers = [number_of[gamma] for gamma in gammas]
        figures = with_interval("best_gamma", best_gamma(gammas, contest.among(numbers)))
        baseline = number_of.get(0.0, plain)
        gain = Interval(math.nan, math.nan, math.nan) if baseline is None else contest.best_gain(numbers, baseline)
        figures |= with_interval("gain", gain)
        as_good = np.array(gammas)[contest.among(numbers).not_ruled_out()]
        figures |= {"as_good": " ".join(f"{gamma:g}" for gamma in as_good), "shots": int(contest.shots[numbers].min())}
        for number in numbers if baseline is not None else []:
            rows[number][1].update(with_interval("relative_improvement", contest.improvement(number, baseline or 0)))
        if baseline is not None and gammas[0] != 0:
            gammas, numbers = [0.0, *gammas], [baseline, *numbers]
        settings = {key: value for key, value in rows[numbers[-1]][0].items() if key != "gamma"}
        yield _Scan(settings, figures, gammas, contest.among(numbers))


def _over_rounds(best: Points, scans: list[_Scan]) -> Iterator[tuple[Row, Row]]:
    """One gamma for all numbers of rounds: by the paper's rule, and that with the fewest errors in all together."""
    groups: dict[str, list[_Scan]] = {}
    for scan in scans:
        groups.setdefault(best.label(scan.settings, "rounds"), []).append(scan)
    for group in groups.values():
        gammas, contests = group[0].gammas, [scan.contest for scan in group]
        if len(group) > 1 and gammas[0] == 0 and all(scan.gammas == gammas for scan in group):
            figures = with_interval("paper_gamma", paper_gamma(gammas, contests))
            figures |= with_interval("pooled_gamma", best_gamma(gammas, pooled(contests)))
            yield best.settings_but(group[0].settings, "rounds"), figures


def _error_per_round(rows: list[Row]) -> Interval:
    errors, kept = zip(*map(_effective, rows))
    return error_per_cycle([row["rounds"] for row in rows], errors, kept)


def _per_cycle(points: Points) -> Iterator[tuple[Row, Row]]:
    """The error per round of each curve against rounds."""
    for label, rows in points.where("rounds").grouped("rounds").items():
        rate = _error_per_round(rows)
        figures = {"curve": label, "error_per_cycle": rate.value, "low": rate.low, "high": rate.high}
        yield points.settings_but(rows[0], "rounds"), figures


def _lambdas(points: Points) -> Iterator[tuple[Row, Row]]:
    """From each distance to the next. All the rounds of a distance give one error per round."""
    for rows in points.where("distance").grouped("distance", "rounds").values():
        distances = in_order(row["distance"] for row in rows)
        if len(distances) < 2:
            continue
        rate = {d: _error_per_round([row for row in rows if row["distance"] == d]) for d in distances}
        for small, large in pairwise(distances):
            figures = with_interval("lambda", suppression_factor(rate[small], rate[large], large - small))
            settings = points.settings_but(rows[0], "distance", "rounds") | {"distance": small}
            yield settings, {"next_distance": large} | figures


def _crossings(lambdas: Points, grid: Grid) -> Iterator[tuple[Row, Row]]:
    """Along each noise setting that is a number."""
    for axis in (key for key in lambdas.axes if key in grid.set):
        for rows in lambdas.grouped(axis).values():
            finite = [row for row in rows if is_number(row[axis]) and math.isfinite(row[axis])]
            finite.sort(key=lambda row: row[axis])
            for found in crossings([row[axis] for row in finite], [interval_in(row, "lambda") for row in finite]):
                figures = {"next_distance": rows[0]["next_distance"], "axis": axis} | with_interval("crossing", found)
                yield lambdas.settings_but(rows[0], axis), figures


def decoding_tables(stats: list[sinter.TaskStats], grid: Grid) -> dict[str, Points]:
    """The tables that have rows, by name. Tasks without a kept shot are left out."""
    shown = []
    scans: list[_Scan] = []
    for rows, contest in _contests([task for task in stats if task.shots > task.discards], grid):
        has_added_baseline = contest.disagreements is not None and 0 not in (grid.gamma or [0])
        asked = [k for k, (settings, _) in enumerate(rows) if not (has_added_baseline and settings.get("gamma") == 0)]
        scans += _scans(rows, contest, asked)
        if len(asked) > 1:
            for number, is_kept in zip(asked, contest.among(asked).not_ruled_out().tolist()):
                rows[number][1]["may_be_best"] = is_kept
        shown += [rows[number] for number in asked]

    points = Points.of(shown, grid.tied)
    tables = {"points": points, "best_gamma": Points.of((scan[:2] for scan in scans), grid.tied)}
    if "rounds" in points.axes:
        tables["overall_gamma"] = Points.of(_over_rounds(tables["best_gamma"], scans))
    if "rounds" in points.axes or "rounds" in grid.tied:
        tables["per_cycle"] = Points.of(_per_cycle(points))
    if "distance" in points.axes:
        tables["lambdas"] = Points.of(_lambdas(points))
        tables["crossings"] = Points.of(_crossings(tables["lambdas"], grid))
    return {name: table for name, table in tables.items() if table.rows}
