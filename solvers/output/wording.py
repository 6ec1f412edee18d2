"""A run in words and rounded numbers, the same in the terminal and in the report."""

import decimal
import math

from solvers.output.history import History, Record, rate
from solvers.table import EQUATIONS

OUT_OF_REACH = (
    "At this rate, --tol needs more unknowns than any memory holds. The run goes on while they "
    "fit; a higher --degree would converge faster."
)

_LIMITS = {
    "tol": "the estimate meets --tol",
    "exact": "the estimate is at rounding level",
    "max_dofs": "--max-dofs is reached",
    "max_levels": "--max-levels is reached",
    "memory": "the next level would not fit into memory",
    "precision": "the smallest cells are at the limit of floating point",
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
    return "-" if value is None else f"{value:.{digits}f}" if abs(value) < 1000 else nearest(value)


def title(history: History) -> str:
    """What is solved, and how."""
    values = "".join(f", {key} = {value}" for key, value in history["parameters"].items())
    ranks = f"{history['ranks']} rank{'s' * (history['ranks'] > 1)}"
    return (
        f"{history['method']} of degree {history['degree']} on {history['problem']}{values}; "
        f"estimator {history['estimator']}, marking {marking(history)}, {ranks}"
    )


def marking(history: History) -> str:
    """The marking strategy with its parameter."""
    name = history["marking"]
    return name if name == "uniform" else f"{name} (θ = {history['theta']:g})"


def missed_tolerance(history: History) -> bool:
    """Whether a tolerance was given and the last estimate is above it."""
    return history["tol"] is not None and history["levels"][-1]["estimate"] > history["tol"]


def ending(history: History) -> str:
    """Where and why the run stopped."""
    levels = history["levels"]
    last, best = levels[-1], min(levels, key=lambda record: record["estimate"])
    reason = _LIMITS[history["limit"] or history["stopped"]]
    text = f"Stopped on level {last['level']}, with {last['dofs']:,} unknowns: {reason}."
    if missed_tolerance(history):
        if history["stopped"] != "exact" and (needed := dofs_needed(levels, history["tol"])):
            text += f" At this rate, --tol needs about {nearest(needed)} unknowns."
        if best["estimate"] < last["estimate"]:
            text += f" The best estimate was {upper(best['estimate'])}, on level {best['level']}."
    return text


def verdict(history: History) -> str:
    """What is known of the error on the last level."""
    last, tol = history["levels"][-1], history["tol"]
    value, floor = upper(last["estimate"]), last["lower_bound"]
    missed = f"--tol {tol:g} was not reached. " if missed_tolerance(history) else ""
    if last["guaranteed"]:
        if floor is None:
            return f"{missed}Energy error ≤ {value}, guaranteed."
        return f"{missed}In the energy norm, {lower(floor)} ≤ error ≤ {value}, guaranteed."
    name = history["estimator"]
    if EQUATIONS[history["equation"]].estimators[name].is_bound:
        why = last.get("caveat", "the assumptions of the bound do not hold here").rstrip(".")
    else:
        why = f"'{name}' is an indicator, not a bound"
    below = "" if floor is None else f" (from below: {lower(floor)})"
    return (
        f"{missed}Estimated error {value}{below}, not guaranteed: {why}. "
        "So --tol limits the estimate, and the true error may be larger."
    )


def dofs_needed(levels: list[Record], tol: float) -> float | None:
    """The unknowns at which the recent rate reaches a tolerance, if there is such a rate."""
    slope, last = rate(levels, len(levels) - 1, span=4), levels[-1]
    if slope is None or slope < 0.02:
        return None
    exponent = (math.log(last["estimate"]) - math.log(tol)) / slope
    return last["dofs"] * math.exp(exponent) if exponent < 600 else None


def is_out_of_reach(history: History) -> bool:
    """Whether a settled rate puts the tolerance beyond any machine."""
    levels, tol = history["levels"], history["tol"]
    return tol is not None and levels[-1]["dofs"] > 1e5 and (dofs_needed(levels, tol) or 0) > 1e11


def remarks(record: Record) -> list[str]:
    """The caveats of a level and the estimators left out, with equal reasons joined."""
    texts = [f"No guarantee: {record['caveat'].rstrip('.')}."] if "caveat" in record else []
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
