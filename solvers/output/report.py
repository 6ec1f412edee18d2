"""`report.html`: one page that needs no other file. All text is escaped where it enters."""

import base64
import hashlib
from collections.abc import Iterable, Mapping
from html import escape
from importlib import resources

from solvers.goals import misses_a_tolerance
from solvers.output import answers, wording
from solvers.output.history import History, Record, compared
from solvers.output.tables import comparison, level_row
from solvers.table import EQUATIONS

_CAPTIONS = {
    "convergence.png": "The estimate against the number of unknowns",
    "effectivity.png": "How sharp the estimates are",
    "solution.png": "The solution on the last level",
}


def report(
    history: History,
    problem_file: str | None,
    images: Mapping[str, bytes],
    frames: Mapping[int, bytes],
    notes: Iterable[str] = (),
) -> str:
    """The page.

    Args:
        history: The history of the run.
        problem_file: The text of the problem file, if there is one.
        images: PNG images by file name, as far as they were drawn.
        frames: PNG images of the indicators, by level.
        notes: Remarks beside those in the history.
    """
    levels = history["levels"]
    remarks = [*history["notices"], *(text for r in levels for text in wording.remarks(r)), *notes]
    claims = list(levels[-1].get("quantities", {}).values()) or [levels[-1]]
    is_certified = all(claim["guaranteed"] for claim in claims) and not misses_a_tolerance(history)
    verdict_class = "certified" if is_certified and history["stopped"] else "caution"
    has_norms = "norm" in levels[-1]
    rows = [level_row(levels, number, is_relative=has_norms) for number in range(len(levels))]
    sections = {
        "Quantities by level": _quantities(levels),
        "Problem": _problem(history, problem_file),
        "Solution": _size(levels[-1]) + _figures(images, "solution.png"),
        "Convergence": _figures(images, "convergence.png", "effectivity.png") + _table(rows),
        "Compared estimators": _comparison(levels),
        "Mesh and indicators by level": _slides(frames),
        "Parts of the estimate": _table(_parts(levels)) if levels[-1]["parts"] else "",
        "Timings": _table(_timings(levels), "Wall time of the slowest rank, in seconds"),
        "Versions": _facts(history["versions"]),
    }
    body = "".join(
        f"<section><h2>{title}</h2>\n{html}</section>\n" for title, html in sections.items() if html
    )
    style, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("report.css", "report.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    answer_lines = answers.lines(levels[-1], wording.scope(history))
    heading = escape(f"{history['method']} on {history['problem']}")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{heading}</title>
<style>{style}</style>
</head>
<body>
<header>
<p class="brand">hypercircle</p>
<h1>{heading}</h1>
<div class="verdict {verdict_class}">
{"".join(f'<p class="answer">{escape(line)}</p>' for line in answer_lines)}
<p id="verdict">{escape(wording.verdict(history))}</p>
<p>{escape(wording.ending(history))}</p>
</div>
{"".join(f'<p class="note">{escape(text)}</p>' for text in dict.fromkeys(remarks))}
</header>
<main>
{body}</main>
<script>{script}</script>
</body>
</html>
"""


def _quantities(levels: list[Record]) -> str:
    rows = [
        (row := {"level": str(record["level"]), "unknowns": f"{record['dofs']:,}"})
        | answers.columns(record, row)
        for record in levels
        if record.get("quantities")
    ]
    return _table(rows, "A figure with ± is guaranteed") if rows else ""


def _problem(history: History, text: str | None) -> str:
    equation = EQUATIONS[history["equation"]]
    benchmark = equation.benchmarks[history["problem"]] if text is None else None
    kinds = {"tol": "absolute", "rtol": "relative"}
    tolerances = [f"{history[key]:g} {kind}" for key, kind in kinds.items() if history.get(key)]
    facts = {
        "Equation": equation.formula,
        "Problem": history["problem"] + (f": {benchmark.summary}" if benchmark else ""),
        "Regions": ", ".join(history["regions"]),
        "Parameters": ", ".join(f"{key} = {value}" for key, value in history["parameters"].items()),
        "Method": f"{history['method']}, degree {history['degree']}",
        "Estimator": history["estimator"],
        "Marking": wording.marking(history),
        "Tolerance": ", ".join(tolerances),
        "MPI ranks": str(history["ranks"]),
    }
    return _facts(facts) + ("" if text is None else f"<pre>{escape(text)}</pre>\n")


def _size(record: Record) -> str:
    if "norm" not in record:
        return ""
    facts = {"Norm": wording.nearest(record["norm"]), "Estimate": wording.relative_error(record)}
    return _facts(facts)


def _comparison(levels: list[Record]) -> str:
    if not compared(levels):
        return ""
    caption, rows = comparison(levels)
    return _table(rows, caption)


def _parts(levels: list[Record]) -> list[dict[str, str]]:
    names = dict.fromkeys(name for record in levels for name in record["parts"])
    return [
        {"level": str(record["level"])}
        | {name: wording.nearest(record["parts"].get(name)) for name in names}
        for record in levels
    ]


def _timings(levels: list[Record]) -> list[dict[str, str]]:
    stages = {str(record["level"]): record["seconds"] for record in levels}
    stages["all"] = {key: sum(row[key] for row in stages.values()) for key in levels[0]["seconds"]}
    return [
        {"level": level}
        | {key: f"{value:.3f}" for key, value in (row | {"total": sum(row.values())}).items()}
        for level, row in stages.items()
    ]


def _facts(facts: Mapping[str, str]) -> str:
    pairs = (f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>\n" for k, v in facts.items() if v)
    return f"<dl>\n{''.join(pairs)}</dl>\n"


def _table(rows: list[dict[str, str]], caption: str = "") -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"

    heading = f"<caption>{escape(caption)}</caption>" if caption else ""
    return (
        f'<div class="table"><table>{heading}\n'
        f"<thead>{line('th', rows[0])}</thead>\n"
        f"<tbody>{''.join(line('td', row.values()) for row in rows)}</tbody></table></div>\n"
    )


def _figures(images: Mapping[str, bytes], *names: str) -> str:
    shown = "".join(_image(images[name], _CAPTIONS[name], 0.45) for name in names if name in images)
    return shown and f'<div class="figures">{shown}</div>\n'


def _slides(frames: Mapping[int, bytes]) -> str:
    """Without scripts, all levels show one below the other."""
    shown = "".join(_image(png, f"Level {number}", 0.7) for number, png in frames.items())
    last = len(frames) - 1
    return shown and (
        f'<label id="picker" hidden><input type="range" min="0" max="{last}" value="{last}">'
        f'<output></output></label>\n<div id="levels">{shown}</div>\n'
    )


def _image(png: bytes, description: str, scale: float) -> str:
    data, width = base64.b64encode(png).decode(), round(scale * int.from_bytes(png[16:20]))
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{data}">\n'
