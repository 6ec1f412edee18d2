"""The quantities of a level: an interval where there is a proof, and otherwise a plain value."""

import math
from typing import NamedTuple

from mpi4py import MPI

from estimators.quantities.answer import Interval, NoInterval
from estimators.quantities.plain import PlainValue, plain_value
from estimators.quantities.scalars import scalar
from meshes.errors import SolveError
from meshes.parallel import total
from problems.fields import is_constant
from problems.quantities import Quantity
from solvers.adapt import Level
from solvers.goals import entries
from solvers.job import Job
from solvers.output.history import Record
from solvers.singular import singular_entry
from solvers.table import EQUATIONS

# The noise of a quantity may exceed that of the solution by this factor, and that of a sum.
_AMPLIFICATION, _SUM = 1e3, 1e-13
# An interval is at its floor of rounding once the cells hold less than this share of its width.
_REDUCIBLE = 0.1


class Answers(NamedTuple):
    """What a level tells of each quantity, and its entry in the record, by name."""

    found: dict[str, Interval | PlainValue]
    entries: dict[str, Record]
    notices: list[str]


def answers(job: Job, level: Level, record: Record, earlier: list[Record], noise: float) -> Answers:
    """Evaluate all quantities. Collective.

    Args:
        job: The run.
        level: The level.
        record: Its record so far.
        earlier: Those of the levels before it.
        noise: The rounding level of its estimate.
    """
    result, proofs = Answers({}, {}, []), _intervals(job, level, record)
    relative_noise = _SUM + (noise / record["norm"] if record["norm"] else 0.0)
    fields = job.problem.scalar_fields(level.mesh.dim)
    for quantity in job.problem.quantities:
        name, proof = quantity.name, proofs[quantity.name]
        found: Interval | PlainValue
        if isinstance(proof, Interval):
            found, entry = proof, _proved_entry(level.mesh.comm, proof)
            result.notices.extend(proof.notices)
        else:
            field = scalar(level.approximation, level.estimate, fields[quantity.field])
            found = plain_value(level.approximation, field, quantity)
            entry = _plain_entry(quantity, found, proof.reason, record)
            result.notices.extend(filter(None, [field.notice]))
            if not (field.is_solution and job.problem.has_continuous_trace):
                series, is_extremum = [*entries(earlier, name), entry], quantity.point is None
                entry |= singular_entry(job.problem.mesh, series, is_extremum=is_extremum)
        size = max(abs(entry["value"]), entry["scale"])
        entry["rounding"] = _AMPLIFICATION * relative_noise * size
        if quantity.tol is not None:
            entry["tol"] = quantity.tol
        result.found[name], result.entries[name] = found, entry
    return result


def _intervals(job: Job, level: Level, record: Record) -> dict[str, Interval | NoInterval]:
    equation = job.options.equation
    intervals = EQUATIONS[equation].intervals
    if level.estimate.guaranteed and not record["guaranteed"]:
        reason = record["caveat"]
    elif intervals is None:
        reason = f"the equation '{equation}' has no bound for quantities yet"
    else:
        return {
            name: proof if _is_finite(proof) else NoInterval("its bound is not finite")
            for name, proof in intervals(job.problem, level.approximation, level.estimate).items()
        }
    return {quantity.name: NoInterval(reason) for quantity in job.problem.quantities}


def _is_finite(proof: Interval | NoInterval) -> bool:
    return isinstance(proof, NoInterval) or math.isfinite(proof.upper - proof.lower + proof.scale)


def _proved_entry(comm: MPI.Comm, interval: Interval) -> Record:
    lower, upper = float(interval.lower), float(interval.upper)
    return {
        "value": lower + (upper - lower) / 2,
        "lower": lower,
        "upper": upper,
        "guaranteed": True,
        "scale": float(interval.scale),
        "at_floor": total(comm, interval.shares) <= _REDUCIBLE * (upper - lower) / 2,
    }


def _plain_entry(quantity: Quantity, found: PlainValue, reason: str, record: Record) -> Record:
    if not math.isfinite(found.value + found.scale):
        raise SolveError(
            f"The quantity {quantity.name!r} is {found.value}. Check that its weight and the "
            "coefficients are finite where it is taken."
        )
    entry: Record = {"value": float(found.value), "lower": None, "upper": None}
    entry |= {"guaranteed": False, "caveat": reason, "scale": found.scale}
    if found.place is None:
        entry["cells"] = found.cells
    else:
        entry |= {"place": found.place.tolist(), "cell_size": found.cell_size}
    if record.get("exact") and is_constant(quantity.weight):  # a formula still needs quadrature
        entry["exact"] = True
    return entry
