"""A run in words and rounded numbers, the same in the terminal and in the report."""

import decimal
import math

from solvers.output.history import (
    History,
    Record,
    missed_tolerances,
    rate,
    relative_estimate,
    target,
)
from solvers.table import EQUATIONS

_LIMITS = {
    "tol": "the estimate meets {tolerances}",
    "exact": "the estimate is at rounding level",
    "max_dofs": "--max-dofs is reached",
    "max_levels": "--max-levels is reached",
    "memory": "the next level would not fit into memory",
    "precision": "the smallest cells are at the limit of floating point",
    "rounding": "the estimate is rounding noise, which refinement does not reduce",
    None: "the run is unfinished",
}


def nearest(value: float | None, rounding: str = decimal.ROUND_HALF_EVEN) -> str:
    """Three digits, as in 1.04e-3."""
    if value is None or not math.isfinite(value):
        return "-"
    rounded = decimal.Context(prec=3, rounding=rounding).create_decimal(repr(float(value)))
    return f"{rounded:.2e}" if value else "0"


def upper(value: float | None) -> str:
    """Rounded up, so that an upper bound stays one."""
    return nearest(value, decimal.ROUND_CEILING)


def lower(value: float | None) -> str:
    """Rounded down, so that a lower bound stays one."""
    return nearest(value, decimal.ROUND_FLOOR)


def ratio(value: float | None, digits: int = 3) -> str:
    """A number that is usually near 1."""
    if value is None:
        return "-"
    return f"{value:.{digits}f}" if abs(value) < 1000 else nearest(value)


def title(history: History) -> str:
    """What is solved, and how."""
    values = "".join(f", {key} = {value}" for key, value in history["parameters"].items())
    ranks = "1 rank" if history["ranks"] == 1 else f"{history['ranks']} ranks"
    return (
        f"{history['method']} of degree {history['degree']} on {history['problem']}{values}; "
        f"estimator {history['estimator']}, marking {marking(history)}, {ranks}"
    )


def marking(history: History) -> str:
    """The marking strategy with its parameter."""
    name = history["marking"]
    return name if name == "uniform" else f"{name} (θ = {history['theta']:g})"


def ending(history: History) -> str:
    """Where and why the run stopped."""
    levels = history["levels"]
    last, best = levels[-1], min(levels, key=lambda record: record["estimate"])
    reason = _LIMITS[history["limit"] or history["stopped"]].format(tolerances=_flags(history))
    text = f"Stopped on level {last['level']}, with {last['dofs']:,} unknowns: {reason}."
    if missed_tolerances(history) or history["limit"] == "rounding":
        if causes := history.get("rounding_causes"):
            text += f" Rounding errors are amplified by {'; '.join(causes)}."
        if history["stopped"] != "exact" and (forecast := _forecast(history)):
            key, dofs = forecast
            text += f" At this rate, --{key} needs about {nearest(dofs)} unknowns."
        if best["estimate"] < last["estimate"]:
            text += f" The best estimate was {upper(best['estimate'])}, on level {best['level']}."
    return text


def verdict(history: History) -> str:
    """What is known of the error on the last level, after the tolerances that it misses."""
    missed = [f"--{key} {history[key]:g} was not reached." for key in missed_tolerances(history)]
    return " ".join([*missed, _error_statement(history)])


def _error_statement(history: History) -> str:
    last = history["levels"][-1]
    value, floor = upper(last["estimate"]), last["lower_bound"]
    relative = "" if history.get("rtol") is None else f" ({relative_error(last)})"
    if last["guaranteed"]:
        if floor is None:
            return f"Energy error ≤ {value}{relative}, guaranteed."
        return f"In the energy norm, {lower(floor)} ≤ error ≤ {value}{relative}, guaranteed."

    name = history["estimator"]
    if EQUATIONS[history["equation"]].estimators[name].is_bound:
        why = last.get("caveat", "the assumptions of the bound do not hold here").rstrip(".")
    else:
        why = f"'{name}' is an indicator, not a bound"
    below = "" if floor is None else f" (from below: {lower(floor)})"
    flag = "--tol" if history.get("rtol") is None else "--rtol"
    return (
        f"Estimated error {value}{relative}{below}, not guaranteed: {why}. "
        f"So {flag} limits the estimate, and the true error may be larger."
    )


def relative_error(record: Record) -> str:
    """The estimate over ‖u_h‖. It names u_h, since the exact solution's norm may be smaller."""
    relative = relative_estimate(record)
    if relative is None:
        return "the computed solution has norm 0"
    return f"{upper(relative)} relative to the computed solution"


def _flags(history: History) -> str:
    """The tolerances that were given, as flags."""
    return " and ".join(f"--{key}" for key in ("tol", "rtol") if history.get(key) is not None)


def _forecast(history: History) -> tuple[str, float] | None:
    """The key of the stricter tolerance, and the unknowns that it is expected to need."""
    if (stricter := target(history)) is None:
        return None
    key, limit = stricter
    dofs = dofs_needed(history["levels"], limit)
    return (key, dofs) if dofs else None


def dofs_needed(levels: list[Record], tol: float) -> float | None:
    """The unknowns at which the recent rate reaches a tolerance, if there is such a rate."""
    slope, last = rate(levels, len(levels) - 1, span=4), levels[-1]
    if slope is None or slope < 0.02:
        return None
    exponent = (math.log(last["estimate"]) - math.log(tol)) / slope
    return last["dofs"] * math.exp(exponent) if exponent < 600 else None


def out_of_reach(history: History) -> str | None:
    """A warning, if a settled rate puts the tolerance beyond any machine."""
    key, dofs = _forecast(history) or ("", 0.0)
    if history["levels"][-1]["dofs"] <= 1e5 or dofs <= 1e11:
        return None
    return (
        f"At this rate, --{key} needs more unknowns than any memory holds. The run goes on while "
        "they fit; a higher --degree would converge faster."
    )


def remarks(record: Record) -> list[str]:
    """A level's caveats, notices and estimators left out, with equal reasons joined."""
    texts = [f"No guarantee: {record['caveat'].rstrip('.')}."] if "caveat" in record else []
    texts += record.get("notices", [])
    caveats = {
        name: entry["caveat"]
        for name, entry in record["compare"].items()
        if entry.get("caveat") not in (None, record.get("caveat"))
    }
    for label, reasons in (("No guarantee for", caveats), ("Left out", record.get("left_out", {}))):
        for reason in dict.fromkeys(reasons.values()):
            names = ", ".join(name for name in reasons if reasons[name] == reason)
            texts.append(f"{label} {names}: {reason.rstrip('.')}.")
    return texts
