"""How a result shows itself, as text and in a notebook. Nothing here communicates."""

from base64 import b64encode
from html import escape
from typing import Any

from parareg.analysis.jacobian import folds_in


def one_line(summary: dict[str, Any], shape: tuple[int, ...]) -> str:
    """The result's size, its match, its folds and its doubts."""
    if steps := summary.get("composed_of"):
        parts = [f"composed of {len(steps)} steps"]
    else:
        parts = [f"{summary['stop_reason']} after {summary['iterations']} iterations"]
    if match := summary.get("match"):
        parts.append(f"match {match['before']:.2f} before and {match['after']:.2f} after")
    if summary.get("confidence") is not None:
        parts.append(f"confidence {summary['confidence']:.2f}")
    parts.append(f"{folds_in(summary['jacobian'])} folds")
    if doubts := len(summary.get("doubts", ())):
        parts.append(f"{doubts} doubt{'s' * (doubts > 1)}")
    return f"Result {'x'.join(map(str, shape))}: {', '.join(parts)}"


def as_html(summary: dict[str, Any], shape: tuple[int, ...], picture: bytes | None) -> str:
    """The same line, any doubts in full, and the report's PNG picture."""
    troubles = filter(None, [*summary.get("doubts", ()), summary["shortfall"]])
    parts = [f"<p>{escape(one_line(summary, shape))}</p>"]
    parts += [f'<p style="color: #d6304a">{escape(each)}</p>' for each in troubles]
    if picture:
        source = f"data:image/png;base64,{b64encode(picture).decode()}"
        parts.append(f'<img src="{source}" alt="The report" style="max-width: 100%">')
    return f"<div>{''.join(parts)}</div>"
