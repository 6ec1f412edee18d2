"""The figures of a run, from the results of its cases."""

import re
import statistics
from collections import Counter, defaultdict

# Seeds shown for each finding.
_SHOWN = 8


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
            yield text + (f" ({check['caveat']})" if "caveat" in check else "")
    if "crash" in result:
        yield f"{head} crashed:\n{result['crash']}"


def summary(results):
    """The table by family, the findings by reason, and the totals."""
    families = defaultdict(list)
    for result in results:
        families[result["family"]].append(result)
    rows = [_HEAD, *(_row(name, families[name]) for name in sorted(families)), _row("all", results)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    for title, reasons in _findings(results).items():
        lines += ["", title]
        for reason, seeds in sorted(reasons.items(), key=lambda item: -len(item[1])):
            shown = " ".join(map(str, sorted(set(seeds))[:_SHOWN]))
            lines.append(f"{len(seeds):6}  {reason}  [seeds {shown}]")
    verdicts = Counter(check["verdict"] for result in results for check in result["checks"])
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


def _row(name, results):
    checks = [c for result in results for c in result["checks"] if "caveat" not in c]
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
            if check["verdict"] == "withdrawn":
                withdrawn.add((check["level"], _general(check["caveat"])))
            elif check["verdict"] in ("violated", "undecided"):
                found[f"Bounds {check['verdict']}:"][check["name"]].append(seed)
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
