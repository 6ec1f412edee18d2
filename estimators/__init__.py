"""Error estimators: functions from a problem and its approximation to an `Estimate`."""

from meshes.lazy import exports

__getattr__ = exports(
    __name__, certify="estimators.certificate", Certificate="estimators.certificate"
)
