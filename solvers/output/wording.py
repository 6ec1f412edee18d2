"""A run in words and rounded numbers, the same in the terminal and in the report."""

import decimal
import math

from solvers.goals import Goal, entries, goals, missed_goals, pursued, uncertainty
from solvers.output.answers import label
from solvers.output.history import (
    History,
    Record,
    missed_tolerances,
    rate,
    relative_estimate,
    target,
    tolerances,
)
from solvers.table import EQUATIONS

_LIMITS = {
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
    text = f"Stopped on level {last['level']}, with {last['dofs']:,} unknowns: {_reason(history)}."
    missed, is_noise = missed_goals(history), history["limit"] == "rounding"
    if not (missed_tolerances(history) or missed or is_noise):
        return text
    if causes := history.get("rounding_causes"):
        text += f" Rounding errors are amplified by {'; '.join(causes)}."
    if history["stopped"] != "exact" and (forecast := _forecast(history)):
        subject, dofs = forecast
        text += f" At this rate, {subject} needs about {nearest(dofs)} unknowns."
    is_about_energy = missed_tolerances(history) or not last.get("quantities")
    if is_about_energy and best["estimate"] < last["estimate"]:
        text += f" The best estimate was {upper(best['estimate'])}, on level {best['level']}."
    for goal in missed:
        narrowest = min(_widths(levels, goal.name), key=lambda row: row["estimate"], default=None)
        if narrowest and goal.entry["guaranteed"] and narrowest["estimate"] < goal.uncertainty:
            text += f" {_quoted(goal)} was narrowest on level {narrowest['level']}."
    return text


def _reason(history: History) -> str:
    levels, cause = history["levels"], history["limit"] or history["stopped"]
    aims = pursued(levels, history["tol"], history.get("rtol"))
    if cause == "rounding" and aims:
        names = ", ".join(map(_quoted, aims))
        return f"what is uncertain of {names} is rounding noise, which refinement does not reduce"
    if cause != "tol":
        return _LIMITS[cause]
    limits = tolerances(history["tol"], history.get("rtol"), levels[-1])
    clauses = [f"the estimate meets {' and '.join(f'--{key}' for key in limits)}"] * bool(limits)
    limited = [goal for goal in goals(levels, history.get("rtol")) if goal.tolerance is not None]
    singular = sum(bool(goal.entry.get("singular")) for goal in limited)
    if singular < len(limited):
        clauses.append(
            f"the quantities meet their tolerances{', unless singular' * bool(singular)}"
        )
    elif singular:
        clauses.append("no refinement settles a singular value")
    return ", and ".join(clauses)


def verdict(history: History) -> str:
    """What is known of the error on the last level, after the tolerances that it misses."""
    missed = [f"--{key} {history[key]:g} was not reached." for key in missed_tolerances(history)]
    for goal in missed_goals(history):
        limit = (
            f"tol = {goal.tolerance:g}" if "tol" in goal.entry else f"--rtol {history['rtol']:g}"
        )
        missed.append(f"{limit} was not reached for {_quoted(goal)}{_shortfall(goal)}.")
    return " ".join([*missed, _error_statement(history)])


def _shortfall(goal: Goal) -> str:
    if goal.entry["guaranteed"]:
        return ""
    if goal.uncertainty == math.inf or goal.uncertainty <= (goal.tolerance or 0.0):
        return ", which has not been refined on enough levels"
    return f", whose last three values differ by {upper(goal.uncertainty)}"


def distance(history: History) -> str | None:
    """How far the last level is from the tolerance that it misses most."""
    factors = [
        (goal.uncertainty / goal.tolerance, f"the uncertainty of {_quoted(goal)}", goal.tolerance)
        for goal in missed_goals(history)
        if goal.tolerance and goal.tolerance < goal.uncertainty < math.inf
    ]
    if stricter := target(history):
        factors.append(
            (history["levels"][-1]["estimate"] / stricter[1], "the estimate", stricter[1])
        )
    if not factors:
        return None
    factor, subject, limit = max(factors)
    return f"{subject} is {ratio(factor, 1)} times the tolerance {nearest(limit)}"


def scope(history: History) -> str:
    """The words that follow a result, if the mesh only stands for a domain with curves."""
    return " on the domain as meshed" if history.get("as_meshed") else ""


def _error_statement(history: History) -> str:
    last = history["levels"][-1]
    value, floor = upper(last["estimate"]), last["lower_bound"]
    limits = tolerances(history["tol"], history.get("rtol"), last)
    relative = f" ({relative_error(last)})" if "rtol" in limits else ""
    relative += scope(history)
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
    text = f"Estimated error {value}{relative}{below}, not guaranteed: {why}."
    if last.get("quantities") and not limits:
        return text
    flag = "--rtol" if "rtol" in limits else "--tol"
    return f"{text} So {flag} limits the estimate, and the true error may be larger."


def relative_error(record: Record) -> str:
    """The estimate over ‖u_h‖. It names u_h, since the exact solution's norm may be smaller."""
    relative = relative_estimate(record)
    if relative is None:
        return "the computed solution has norm 0"
    return f"{upper(relative)} relative to the computed solution"


def _quoted(goal: Goal) -> str:
    return f"'{label(goal.name)}'"


def _widths(levels: list[Record], name: str) -> list[Record]:
    """The levels on which a quantity has an interval, with its half-width as their estimate."""
    return [
        record | {"estimate": uncertainty([entry])}
        for record in levels
        for entry in entries([record], name)
        if entry["guaranteed"]
    ]


def _forecast(history: History) -> tuple[str, float] | None:
    """The tolerance or the interval that is expected to need the most unknowns, and how many."""
    levels, needs = history["levels"], {}
    if (stricter := target(history)) and missed_tolerances(history):
        needs[f"--{stricter[0]}"] = dofs_needed(levels, stricter[1])
    for goal in missed_goals(history):
        if goal.entry["guaranteed"] and goal.tolerance and not goal.is_stuck:
            needs[_quoted(goal)] = dofs_needed(_widths(levels, goal.name), goal.tolerance)
    known = [(subject, dofs) for subject, dofs in needs.items() if dofs]
    return max(known, key=lambda pair: pair[1], default=None)


def dofs_needed(levels: list[Record], tol: float) -> float | None:
    """The unknowns at which the recent rate reaches a tolerance, if there is such a rate."""
    slope, last = rate(levels, len(levels) - 1, span=4), levels[-1]
    if slope is None or slope < 0.02:
        return None
    exponent = (math.log(last["estimate"]) - math.log(tol)) / slope
    return last["dofs"] * math.exp(exponent) if exponent < 600 else None


def out_of_reach(history: History) -> str | None:
    """A warning, if a settled rate puts the tolerance beyond any machine."""
    subject, dofs = _forecast(history) or ("", 0.0)
    if history["levels"][-1]["dofs"] <= 1e5 or dofs <= 1e11:
        return None
    return (
        f"At this rate, {subject} needs more unknowns than any memory holds. The run goes on "
        "while they fit; a higher --degree would converge faster."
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
    for start, reasons in (("No guarantee for", caveats), ("Left out", record.get("left_out", {}))):
        for reason in dict.fromkeys(reasons.values()):
            names = ", ".join(name for name in reasons if reasons[name] == reason)
            texts.append(f"{start} {names}: {reason.rstrip('.')}.")
    return texts
