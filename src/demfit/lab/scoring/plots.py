"""The figures of a scorecard. Each takes the rows of one series, and a style for each decoder."""

from dataclasses import dataclass
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from demfit.decoding.error_rates import error_rate
from demfit.lab.scoring.tables import Row, where
from demfit.report.style import COLOURS, GREY, diagonal, finish, literal
from demfit.support.arrays import Floats

_FEWEST_EXPECTED = 1.0  # A bin in which less than one error is expected, and none is seen, shows nothing.


@dataclass(frozen=True)
class Style:
    marker: str
    colour: str


def styles(decoders: list[str]) -> dict[str, Style]:
    """A look for each decoder, the same in all figures."""
    return {decoder: Style(*look) for decoder, look in zip(decoders, cycle(product("os^d", COLOURS)))}


def _values(rows: list[Row], key: str) -> Floats:
    return np.array([row[key] for row in rows], float)


def _bars(rows: list[Row], key: str) -> Floats:
    """Shape (2, rows): how far each interval reaches down and up."""
    value = _values(rows, key)
    return np.abs([value - _values(rows, f"{key}_low"), _values(rows, f"{key}_high") - value])


def _plain_log_axis(ax: Axes) -> None:
    """A logarithmic y axis whose labels are plain numbers, and enough of them."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 10 * low:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _signal(rate: Floats, observables: int) -> Floats:
    """1 - 2q, where q is the error rate of each observable if any of them fails at this `rate`."""
    return np.asarray(2 * (1 - rate) ** (1 / observables) - 1)


def decay(experiments: list[Row], lines: list[Row], looks: dict[str, Style], ax: Axes) -> None:
    """1 - 2q against the rounds, with each decoder's fitted line."""
    k = lines[0]["observables"]
    shown = [row for row in experiments if row["error_rate"] < 1 - 0.5**k]
    for line in lines:
        look = looks[line["decoder"]]
        rows = where(shown, decoder=line["decoder"])
        rounds = _values(rows, "rounds")
        signal, low, high = (_signal(_values(rows, f"error_rate{end}"), k) for end in ("", "_high", "_low"))
        bars = np.abs([signal - low, high - signal])
        ax.errorbar(
            rounds, signal, bars, fmt=look.marker, ms=3, lw=1, color=look.colour, label=literal(line["decoder"])
        )
        # Only over the measured rounds. Before them, a line with a free intercept may pass 1.
        span = np.linspace(rounds.min(), rounds.max(), 50) if rows else rounds
        fitted = np.exp(line["intercept"]) * _signal(line["error_per_round"], k) ** span
        ax.plot(span, np.where(fitted <= 1, fitted, np.nan), lw=0.8, color=look.colour)
    if shown:
        _plain_log_axis(ax)
        ax.set_ylim(top=min(ax.get_ylim()[1], 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish(ax, "Rounds", "1 - 2 x logical error rate" + (" of one observable" if k > 1 else ""))


def ratios(lines: list[Row], looks: dict[str, Style], ax: Axes) -> None:
    """Each decoder's error per round over the reference's."""
    for place, row in enumerate(lines):
        look = looks[row["decoder"]]
        ax.errorbar(
            row["per_round_ratio"], place, xerr=_bars([row], "per_round_ratio"), fmt=look.marker, color=look.colour
        )
    ax.axvline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(lines)), [literal(row["decoder"]) for row in lines], fontsize="small")
    ax.set_ylim(len(lines) - 0.5, -0.5)
    finish(ax, "Error per round over the reference", "")


def error_rates(rows: list[Row], looks: dict[str, Style], ax: Axes) -> None:
    """Each decoder's share of wrong shots, in all its experiments together."""
    for place, row in enumerate(rows):
        look, rate = looks[row["decoder"]], error_rate(row["errors"], row["shots"])
        bars = [[100 * (rate.value - rate.low)], [100 * (rate.high - rate.value)]]
        ax.errorbar(100 * rate.value, place, xerr=bars, fmt=look.marker, color=look.colour)
    ax.set_yticks(range(len(rows)), [literal(row["decoder"]) for row in rows], fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    finish(ax, "Logical errors, % of the shots", "")


def reliability(rows: list[Row], looks: dict[str, Style], ax: Axes) -> None:
    """The share of wrong predictions against their stated probability. A bin without errors has only its bar."""
    shown = [row for row in rows if row["errors"] or row["p_wrong"] * row["shots"] >= _FEWEST_EXPECTED]
    for decoder, look in looks.items():
        own = where(shown, decoder=decoder)
        if own:
            stated = _values(own, "p_wrong")
            seen = _values(own, "error_rate")
            bars = _bars(own, "error_rate")
            ax.errorbar(stated, seen, bars, fmt=look.marker, ms=3.5, lw=1, color=look.colour, label=literal(decoder))
    if any(row["errors"] and row["p_wrong"] for row in shown):
        ax.set(xscale="log", yscale="log")
    diagonal(ax)
    finish(ax, "Stated probability of being wrong", "Share that is wrong")


def discards(rows: list[Row], looks: dict[str, Style], ax: Axes) -> None:
    """The error rate of the kept shots against the share discarded, as far as any errors are left."""
    shown = [row for row in rows if row["errors"]]
    for decoder, look in looks.items():
        own = where(shown, decoder=decoder)
        if own:
            share = 100 * _values(own, "discarded")
            rate = 100 * _values(own, "error_rate")
            ax.plot(share, rate, marker=look.marker, ms=3.5, lw=1, color=look.colour, label=literal(decoder))
            low = 100 * _values(own, "error_rate_low")
            high = 100 * _values(own, "error_rate_high")
            ax.fill_between(share, low, high, color=look.colour, alpha=0.15, linewidth=0)
    if shown:
        _plain_log_axis(ax)
    finish(ax, "Shots discarded, %", "Logical error rate of the rest, %")
