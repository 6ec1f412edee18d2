"""One case from its seed to its verdicts, as plain data."""

import math
import re
import traceback
from dataclasses import replace

from falsify import cases
from falsify.certified import run_certify
from falsify.elastic_truth import ElasticIntegrand, ElasticValues
from falsify.product import petsc_options, run_file
from falsify.true_values import true_values
from falsify.truth import refinements, true_errors
from meshes.errors import InputError
from meshes.parallel import on_root

# How the product says that its own bounds contradict each other.
_CROSSED = re.compile(
    r"lower bound.*(exceed|above)|(exceed|below).*lower bound|bounds cross|contradict"
)
# A bound within this share of the error, or within rounding of it, is as good as equal to it.
_TIE = 1e-5
# The same for the end of an interval and the quantity.
_TIE_OF_QUANTITY = 1e-9
# How far rounding may move a node, in widths of the domain.
_MISPLACED = 1e-10


def attack(comm, seed, folder, scale=1.0):
    """Run a seed's case. Collective.

    Args:
        comm: The ranks.
        seed: The seed.
        folder: Where rank 0 writes the problem file and the mesh.
        scale: Multiplies upper bounds and the widths of intervals, and divides lower bounds, to try
            the harness itself.

    Returns:
        The seed, the family, the number of levels, the checks, and any refusal or crash. The checks
        of quantities have a `kind`.
    """
    case = cases.draw(seed)
    result = {"seed": seed, "family": case.family, "levels": 0, "checks": []}
    path = on_root(comm, lambda: case.write(folder, "case"))
    values = ElasticValues if case.problem.equation == "lame" else None
    truths = {}
    if case.problem.quantities:
        truths = on_root(comm, lambda: true_values(case.problem, values))
    try:
        with petsc_options(case.petsc):
            for reading in run_certify(comm, case) if case.guess else run_file(comm, case, path):
                checks = comm.bcast(_checks(case, reading, scale) if comm.rank == 0 else None)
                checks += [
                    _quantity_check(each, reading.quantities[each.name], truths[each.name], scale)
                    for each in case.problem.quantities
                ]
                result["checks"] += [check | {"level": result["levels"]} for check in checks]
                result["levels"] += 1
    except InputError as error:
        reason = str(error).removeprefix(f"{path}: ")
        if _CROSSED.search(reason):
            check = {"name": "refusal", "verdict": "violated", "caveat": reason}
            result["checks"].append(check | {"level": result["levels"]})
        else:
            result["refusal"] = reason
    except Exception:  # a failed solve too, since every case has a solution
        if comm.size > 1:
            raise  # the other ranks may be waiting, so the process has to end
        result["crash"] = traceback.format_exc()
    return result


def verdict(value, is_lower, truth):
    """Whether a bound `holds`, is `violated`, is a `tie` with the error, or stays `undecided`."""
    if not math.isfinite(truth.value + truth.slack):
        return "undecided"
    margin = truth.value - value if is_lower else value - truth.value
    if margin >= truth.slack or (is_lower and value == 0):
        return "holds"
    if not margin >= -truth.slack:
        return "violated"
    return "tie" if truth.quadrature <= _TIE * truth.value + truth.rounding else "undecided"


def interval_verdict(lower, upper, truth):
    """The same for an interval and the quantity that it must hold."""
    if not math.isfinite(truth.value + truth.slack):
        return "undecided"
    margins = truth.value - lower, upper - truth.value
    if not (lower <= upper and all(margin >= -truth.slack for margin in margins)):
        return "violated"
    if min(margins) >= truth.slack:
        return "holds"
    is_tie = truth.quadrature <= _TIE_OF_QUANTITY * abs(truth.value) + truth.rounding
    return "tie" if is_tie else "undecided"


def _quantity_check(quantity, entry, truth, scale):
    check = {"name": quantity.name, "kind": quantity.kind}
    if not entry["guaranteed"]:
        caveat = entry.get("caveat") or "no reason is given"
        verdict = "violated" if _CROSSED.search(caveat) else "withdrawn"
        return check | {"verdict": verdict, "caveat": caveat}
    shift = (1 - scale) * (entry["upper"] - entry["lower"]) / 2
    lower, upper = entry["lower"] + shift, entry["upper"] - shift
    check |= {"lower": lower, "upper": upper, "truth": truth.value, "slack": truth.slack}
    return check | {"verdict": interval_verdict(lower, upper, truth)}


def _true_errors(problem, reading):
    if problem.equation == "lame":
        return refinements(problem, ElasticIntegrand(problem, reading.u_h, reading.flux))
    return true_errors(problem, reading.u_h, reading.flux, reading.multiplier)


def _checks(case, reading, scale):
    claims = reading.claims
    values = [claim.value / scale if claim.is_lower else claim.value * scale for claim in claims]
    least = min(claim.value for claim in claims if not claim.is_lower)
    have_crossed = any(claim.is_lower and claim.value > least for claim in claims)
    problem = replace(case.problem, box=reading.box or case.problem.box)
    # The finest resolution is for the claims that the coarser ones do not confirm.
    for truth in _true_errors(problem, reading):
        verdicts = [verdict(v, c.is_lower, truth) for v, c in zip(values, claims, strict=True)]
        if {"holds", "tie"}.issuperset(
            verdicts
        ) and truth.quadrature < 0.02 * truth.value + truth.rounding:
            break
    checks = []
    for claim, value, outcome in zip(claims, values, verdicts, strict=True):
        check = {"name": claim.name, "value": value, "is_lower": claim.is_lower, "verdict": outcome}
        if claim.caveat:
            is_false = have_crossed or _CROSSED.search(claim.caveat)
            check |= {"verdict": "violated" if is_false else "withdrawn", "caveat": claim.caveat}
        checks.append(check | {"error": truth.value, "slack": truth.slack})
    if not reading.misplacement <= _MISPLACED:
        caveat = f"a node is {reading.misplacement:.2g} widths from where the mesh file has it"
        checks.append({"name": "geometry", "verdict": "violated", "caveat": caveat})
    return checks
