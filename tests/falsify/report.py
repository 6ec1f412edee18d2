"""The figures of a run, from the results of its cases."""

import re
import statistics
from collections import Counter, defaultdict

# Seeds shown for each finding.
_SHOWN = 8
_INTERVAL = " ({kind}): [{lower:.15g}, {upper:.15g}] against {truth:.15g} ± {slack:.1g}"


def has_failed(result):
    return "crash" in result or any(check["verdict"] == "violated" for check in result["checks"])


def lines_of(result, verdicts=("violated",)):
    """A line for each check with one of the verdicts, and the trace of a crash."""
    head = f"seed {result['seed']} ({result['family']})"
    for check in result["checks"]:
        if check["verdict"] in verdicts:
            text = f"{head}, level {check['level']}: {check['name']} {check['verdict']}"
            if "value" in check:
                text += ": {value:.8g} against the error {error:.8g} ± {slack:.1g}".format(**check)
            if "truth" in check:
                text += _INTERVAL.format(**check)
            yield text + (f" ({check['caveat']})" if "caveat" in check else "")
    if "crash" in result:
        yield f"{head} crashed:\n{result['crash']}"


def summary(results):
    """The tables by family and by kind of quantity, the findings by reason, and the totals."""
    families = defaultdict(list)
    for result in results:
        families[result["family"]].append(result)
    rows = [_HEAD, *(_row(name, families[name]) for name in sorted(families)), _row("all", results)]
    lines, checks = _table(rows), [check for result in results for check in result["checks"]]
    if asked := [check for check in checks if "kind" in check]:
        kinds = sorted({check["kind"] for check in asked})
        rows = [_quantity_row(kind, [c for c in asked if c["kind"] == kind]) for kind in kinds]
        lines += ["", *_table([_QUANTITY_HEAD, *rows, _quantity_row("all", asked)])]
    for title, reasons in _findings(results).items():
        lines += ["", title]
        for reason, seeds in sorted(reasons.items(), key=lambda item: -len(item[1])):
            shown = " ".join(map(str, sorted(set(seeds))[:_SHOWN]))
            lines.append(f"{len(seeds):6}  {reason}  [seeds {shown}]")
    verdicts = Counter(check["verdict"] for check in checks if "kind" not in check)
    counts = ", ".join(f"{name}: {verdicts[name]}" for name in VERDICTS)
    refusals, crashes = (sum(key in result for result in results) for key in ("refusal", "crash"))
    return "\n".join(
        [*lines, "", f"Bounds: {counts}. Cases refused: {refusals}, crashed: {crashes}."]
    )


VERDICTS = ("holds", "tie", "undecided", "withdrawn", "violated")
_HEAD = (
    *("family", "cases", "levels", "bounds", "failed cases"),
    *("least upper/error", "median", "largest lower/error"),
)
_QUANTITY_HEAD = ("quantity", "levels", *VERDICTS, "median width/miss", "least")


def _table(rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _quantity_row(kind, checks):
    """The ratio is the half-width over |middle − truth|, where the latter is known to 1 %."""
    ratios = [
        (check["upper"] - check["lower"]) / 2 / miss
        for check in checks
        if "truth" in check
        and (miss := abs((check["lower"] + check["upper"]) / 2 - check["truth"]))
        > 100 * check["slack"]
    ]
    verdicts = Counter(check["verdict"] for check in checks)
    figures = [f"{statistics.median(ratios):.3g}", f"{min(ratios):.6g}"] if ratios else ["–"] * 2
    return (kind, str(len(checks)), *(str(verdicts[name]) for name in VERDICTS), *figures)


def _row(name, results):
    checks = [c for r in results for c in r["checks"] if not c.keys() & {"caveat", "kind"}]
    # An error that is known to less than 1 % makes no ratio.
    known = [check for check in checks if check["slack"] < 0.01 * check["error"]]
    upper, lower = (
        [check["value"] / check["error"] for check in known if check["is_lower"] == is_lower]
        for is_lower in (False, True)
    )
    counts = (
        len(results),
        sum(r["levels"] for r in results),
        len(checks),
        sum(map(has_failed, results)),
    )
    ratios = [(min, upper, ".6g"), (statistics.median, upper, ".3g"), (max, lower, ".6g")]
    figures = [format(pick(values), style) if values else "–" for pick, values, style in ratios]
    return (name, *map(str, counts), *figures)


def _findings(results):
    found = defaultdict(lambda: defaultdict(list))
    for result in results:
        seed, withdrawn = result["seed"], set()
        for check in result["checks"]:
            if check["verdict"] == "withdrawn" and "kind" in check:
                found["Quantities without an interval:"][_general(check["caveat"])].append(seed)
            elif check["verdict"] == "withdrawn":
                withdrawn.add((check["level"], _general(check["caveat"])))
            elif check["verdict"] in ("violated", "undecided"):
                title = f"{'Intervals' if 'kind' in check else 'Bounds'} {check['verdict']}:"
                found[title][check.get("kind", check["name"])].append(seed)
        for _, reason in withdrawn:
            found["Levels without a guarantee:"][reason].append(seed)
        if "refusal" in result:
            found["Cases refused:"][_general(result["refusal"])].append(seed)
        if "crash" in result:
            found["Cases crashed:"][_general(result["crash"].strip().splitlines()[-1])].append(seed)
    return found


def _general(reason):
    """A reason without its numbers and sides, so that like ones are counted together."""
    reason = re.sub(r"(?<!\w)-?\d[\d.]*(e[-+]?\d+)?", "#", reason)
    return re.sub(r"\b(left|right|bottom|top|back|front|default)\b|\(#(, #)+\)", "#", reason)[:160]
