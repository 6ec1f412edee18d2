"""The history of a run: `history.json`, `history.csv`, and the figures derived from them."""

import csv
import io
import json
import math
import re
from pathlib import Path
from typing import Any

from solvers.output.files import write_text

FORMAT = 1

# Where a spreadsheet that splits at another separator would find a formula inside a name.
_FORMULA = re.compile(r"""([;,\t\r\n][\s"]*)(?=[=+@-])""")

type Record = dict[str, Any]
type History = dict[str, Any]


def write_history(folder: Path, history: History) -> None:
    """Replace both files. The JSON file comes last, because it makes a level count."""
    history = plain(history)
    levels = history["levels"]
    rows = [
        _flat(record) | {"effectivity": effectivity(record), "rate": rate(levels, number)}
        for number, record in enumerate(levels)
    ]
    table = io.StringIO()
    writer = csv.DictWriter(table, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows(rows)
    write_text(folder / "history.csv", table.getvalue())
    write_text(folder / "history.json", json.dumps(history, indent=1, ensure_ascii=False) + "\n")


def read_history(folder: Path) -> History | None:
    """The history in a folder, or None if there is none of this format."""
    try:
        history = json.loads((folder / "history.json").read_bytes())
        return history if history["format"] == FORMAT and history["levels"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def estimate_of(record: Record, name: str | None = None) -> Record | None:
    """The entry of a compared estimator, by default of the one that drives the loop."""
    return record if name is None else record["compare"].get(name)


def effectivity(record: Record, name: str | None = None) -> float | None:
    """The estimate over the true error."""
    entry = estimate_of(record, name)
    if entry is None or entry["estimate"] is None or not record["error"]:
        return None
    return entry["estimate"] / record["error"]


def relative_estimate(record: Record) -> float | None:
    """The estimate over the norm of u_h, unless that is zero or was not recorded."""
    return record["estimate"] / record["norm"] if record.get("norm") else None


def tolerances(tol: float | None, rtol: float | None, record: Record) -> dict[str, float]:
    """The largest estimate that each given tolerance allows on a level, by its key.

    Where there are quantities, `rtol` is about them instead.
    """
    limits = {} if tol is None else {"tol": tol}
    if rtol is not None and not record.get("quantities"):
        limits["rtol"] = rtol * (record.get("norm") or 0.0)
    return limits


def target(history: History) -> tuple[str, float] | None:
    """The key and the limit of the stricter tolerance on the last level, if there is one."""
    limits = tolerances(history["tol"], history.get("rtol"), history["levels"][-1])
    positive = [(key, limit) for key, limit in limits.items() if limit > 0]
    return min(positive, key=lambda pair: pair[1], default=None)


def missed_tolerances(history: History) -> list[str]:
    """The keys of the tolerances that the last level's estimate does not meet."""
    last = history["levels"][-1]
    limits = tolerances(history["tol"], history.get("rtol"), last)
    if last.get("norm") == 0 and history["stopped"] == "exact":
        limits.pop("rtol", None)  # the solution has no energy, and has been found
    return [key for key, limit in limits.items() if limit == 0 or last["estimate"] > limit]


def rate(levels: list[Record], number: int, span: int = 1) -> float | None:
    """The s in estimate ~ dofs^(−s), over the `span` steps that end at a level."""
    old, new = levels[max(number - span, 0)], levels[number]
    if new["dofs"] <= old["dofs"] or min(old["estimate"], new["estimate"]) <= 0:
        return None
    return math.log(old["estimate"] / new["estimate"]) / math.log(new["dofs"] / old["dofs"])


def compared(levels: list[Record]) -> list[str]:
    """The estimators that were compared on some level."""
    return list(dict.fromkeys(name for record in levels for name in record["compare"]))


def plain(value: Any) -> Any:
    """A copy in the types of strict JSON, which has neither NumPy's scalars nor NaN."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _flat(record: Record, prefix: str = "") -> Record:
    """Numbers and truth values only: a spreadsheet would run text as a formula."""
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, prefix + _FORMULA.sub(r"\1'", key) + ".")
        elif not isinstance(value, str | list):
            flat[prefix + key] = json.dumps(value) if isinstance(value, bool) else value
    return flat
