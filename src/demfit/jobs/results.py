"""The result folder of `fit` and `validate`."""

import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import demfit
from demfit.decoding.scores import PairedScore
from demfit.diagnostics.validation import Comparison
from demfit.inference.estimate import Estimate
from demfit.support.reading import sha256
from demfit.support.writing import plain_data, staged_folder, write_csv, write_json

FORMAT_VERSION = 1
_PACKAGES = ("stim", "pymatching", "sinter", "numpy", "scipy", "numba")


def versions() -> dict[str, str]:
    """The versions of demfit, Python and the packages that results depend on."""
    from importlib import metadata

    own = {"demfit": demfit.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _PACKAGES}


def provenance(command: str, settings: dict[str, Any], inputs: Iterable[Path | str | None]) -> dict[str, Any]:
    files = [Path(path) for path in inputs if path is not None and Path(path).is_file()]
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": versions(),
        "settings": plain_data(settings),
        "seeds": {"seed": settings["seed"]} if "seed" in settings else {},
        "inputs": [{"path": str(path), "sha256": sha256(path)} for path in files],
    }


def save(
    out: Path,
    estimate: Estimate,
    summary: dict[str, Any],
    *,
    report: bool,
    comparison: Comparison | None = None,
    scores: dict[float, PairedScore] | None = None,
) -> list[str]:
    statuses = estimate.status.tolist()
    summary = summary | {
        "shots": estimate.num_shots,
        "detectors": estimate._plan.template.num_detectors,
        "signatures": len(statuses),
        "statuses": {status: statuses.count(status) for status in sorted(set(statuses))},
        "notes": list(estimate.notes),
        "findings": [],
    }
    table = estimate.to_table()
    if comparison:
        table["p_true"] = [*comparison.p_true.tolist(), *table["p"][len(statuses) :].tolist()]
    with staged_folder(out, replaces=["report.html"]) as stage:
        (stage / "model.dem").write_text(estimate._dem_text(), encoding="utf-8")
        write_csv(stage / "signatures.csv", table)
        write_json(stage / "summary.json", summary)
        if report:
            from demfit.report.contents import page

            (stage / "report.html").write_text(page(estimate, summary, comparison, scores or {}), encoding="utf-8")
        names = ", ".join(sorted(path.name for path in stage.iterdir()))
    return [*(f"Note: {note}" for note in summary["notes"]), f"Wrote {names} to {out}"]
