"""The review page: one HTML file that needs no server and no network. Nothing here communicates."""

import hashlib
import json
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

REVIEW = "review.html"
_START = '<!DOCTYPE html>\n<html lang="en" data-generator="parareg">\n'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_STYLE = """
* { box-sizing: border-box }
body { margin: 0; display: flex; height: 100vh; font: 15px/1.4 system-ui, sans-serif;
  background: #16181c; color: #e6e6e6 }
ol { flex: 0 0 22em; margin: 0; padding: 0; overflow-y: auto; list-style: none;
  background: #20232a }
li { padding: .4em .7em; border-left: .5em solid transparent; cursor: pointer;
  overflow-wrap: anywhere }
li small { display: block; color: #a9afba }
li p { display: none }
li[aria-current] { background: #39404e }
li.troubled small { color: #ff9088 }
li.accepted { border-color: #3fb950 }
li.accepted b::before { content: "\\2713  " }
li.rejected { border-color: #f85149 }
li.rejected b::before { content: "\\2717  " }
main { flex: 1; min-width: 0; display: flex; flex-direction: column; gap: .5em; padding: .8em }
h1 { margin: 0; font-size: 1.2em; overflow-wrap: anywhere }
#notes { max-height: 25vh; overflow-y: auto }
#notes p { margin: 0 0 .2em; padding: .3em .6em; background: #8c1d26; overflow-wrap: anywhere }
figure { flex: 1; min-height: 0; position: relative; margin: 0; background: black; cursor: pointer }
img { position: absolute; width: 100%; height: 100%; object-fit: contain }
figcaption { position: absolute; left: 0; bottom: 0; padding: .2em .6em; background: #000c }
button { padding: .3em .7em; font: inherit; color: inherit; background: #39404e; border: 0;
  border-radius: .3em; cursor: pointer; margin-bottom: .2em }
kbd { color: #ffd700 }
"""

_MAIN = """
<main><h1></h1><div id="facts"></div><div id="notes"></div>
<figure><img id="shades" alt=""><img id="edges" alt=""><figcaption></figcaption></figure>
<div><button value="arrowup"><kbd>&uarr;</kbd> previous</button>
<button value="arrowdown"><kbd>&darr;</kbd> next</button>
<button value=" "><kbd>Space</kbd> flip</button> <button value="e"><kbd>E</kbd> edges</button>
<button value="g"><kbd>G</kbd> good</button> <button value="b"><kbd>B</kbd> bad</button>
<button value="u"><kbd>U</kbd> unmark</button> <button value="s"><kbd>S</kbd> save CSV</button>
<span id="count" role="status"></span></div></main>
"""

_SCRIPT = r"""
const $ = (selector) => document.querySelector(selector);
const items = [...document.querySelectorAll("li")];
const runs = JSON.parse($("#runs").textContent);
let current = 0, showsFixed = false, showsEdges = true, marks = {};

// A browser may refuse storage to a local file. The marks then last until the page is closed.
function stored(action) { try { return action(localStorage); } catch { return null; } }
runs.forEach((run, index) => { marks[index] = stored((all) => all.getItem(run.key)) || ""; });

function draw() {
  const item = items[current], run = runs[current], isFixed = showsFixed && run.fixed;
  items.forEach((each, index) => {
    each.toggleAttribute("aria-current", index === current);
    each.classList.toggle("accepted", marks[index] === "good");
    each.classList.toggle("rejected", marks[index] === "bad");
  });
  item.scrollIntoView({ block: "nearest" });
  $("h1").textContent = item.querySelector("b").textContent;
  $("#facts").textContent = item.querySelector("small").textContent;
  $("#notes").replaceChildren(...[...item.querySelectorAll("p")].map((p) => p.cloneNode(true)));
  for (const [image, source] of [
    [$("#shades"), isFixed ? run.fixed : run.warped], [$("#edges"), showsEdges && run.edges],
  ]) {
    image.hidden = !source;
    if (source) image.src = source;
  }
  $("figcaption").textContent = !run.warped ? run.lack || "no picture"
    : isFixed ? "fixed" : run.fixed ? "warped" : "warped; the fixed image is not at hand";
  const marked = Object.values(marks).filter(Boolean).length;
  $("#count").textContent = `${marked} of ${runs.length} marked`;
}

function step(by) { current = Math.min(Math.max(current + by, 0), runs.length - 1); }

function mark(verdict) {
  marks[current] = verdict;
  stored((all) => all.setItem(runs[current].key, verdict));
  if (verdict) step(1);
}

// A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text.
function cell(value) {
  const text = String(value ?? "");
  return `"${(/^[\s=+\-@\uff1d\uff0b]/.test(text) ? "'" + text : text).replaceAll('"', '""')}"`;
}

function save() {
  const rows = runs.map((run, index) => [
    items[index].querySelector("b").textContent, marks[index],
    run.status, run.confidence, run.match,
  ].map(cell).join(","));
  const text = ["run,mark,status,confidence,match", ...rows, ""].join("\r\n");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = "marks.csv";
  link.click();
}

const actions = {
  arrowdown: () => step(1), j: () => step(1), arrowup: () => step(-1), k: () => step(-1),
  " ": () => { showsFixed = !showsFixed; }, e: () => { showsEdges = !showsEdges; },
  g: () => mark("good"), b: () => mark("bad"), u: () => mark(""), s: save,
};
function act(key) { actions[key](); draw(); }

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (!Object.hasOwn(actions, key) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  act(key);
});
for (const button of document.querySelectorAll("button")) {
  // The space bar would press a button that kept the focus.
  button.onclick = () => { act(button.value); button.blur(); };
}
items.forEach((item, index) => { item.onclick = () => { current = index; draw(); }; });
$("figure").onclick = () => act(" ");
draw();
"""


@dataclass(frozen=True)
class Shown:
    """One run as the page shows it.

    Attributes:
        name: The user's name for it, which is only ever text.
        status: As in a sweep's table.
        troubles: Its doubts, and any reason for its failure.
        stamp: Tells its map from another, so that a mark does not outlive the map.
        pictures: The fixed and the warped image as JPEG, and the edges as PNG.
        lack: Why it has no pictures.
    """

    name: str
    status: str
    troubles: list[str]
    match: float | None = None
    confidence: float | None = None
    stamp: str = ""
    pictures: Sequence[bytes | None] = (None, None, None)
    lack: str = ""


def is_review(path: Path) -> bool:
    """Whether a file is such a page."""
    try:
        with path.open("rb") as file:
            return file.read(len(_START)) == _START.encode()
    except OSError:
        return False


def page_of(runs: Sequence[Shown]) -> bytes:
    """The page of some runs, in their order. Its policy lets no script run but its own."""
    script = b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    policy = f"{_POLICY}; script-src 'sha256-{script}'"
    data = json.dumps(list(map(_for_the_script, runs))).replace("<", "\\u003c")
    return (
        f'{_START}<meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>Review of {len(runs)} registrations</title><style>{_STYLE}</style>\n"
        f"<ol>\n{''.join(map(_item, runs))}</ol>{_MAIN}"
        f'<script type="application/json" id="runs">{data}</script>\n'
        f"<script>{_SCRIPT}</script></html>\n"
    ).encode(errors="backslashreplace")


def _item(run: Shown) -> str:
    measures = {"confidence": run.confidence, "match": run.match}
    facts = [f"{name} {value:.2f}" for name, value in measures.items() if value is not None]
    facts += [run.status] if run.status != "done" else ["doubted"] * bool(run.troubles)
    kind = ' class="troubled"' * bool(run.troubles or run.status != "done")
    notes = "".join(f"<p>{escape(each)}</p>" for each in run.troubles)
    return f"<li{kind}><b>{escape(run.name)}</b><small>{', '.join(facts)}</small>{notes}</li>\n"


def _for_the_script(run: Shown) -> dict[str, object]:
    kinds = {"fixed": "jpeg", "warped": "jpeg", "edges": "png"}
    key = hashlib.sha256(json.dumps([run.name, run.stamp]).encode()).hexdigest()[:20]
    entries = {name: getattr(run, name) for name in ("status", "match", "confidence", "lack")}
    return entries | {
        "key": f"parareg-{key}",
        **{
            name: picture and f"data:image/{kind};base64,{b64encode(picture).decode()}"
            for (name, kind), picture in zip(kinds.items(), run.pictures, strict=True)
        },
    }
