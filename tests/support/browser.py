"""Headless Chromium, driven through a pair of pipes in its DevTools protocol."""

import json
import os
import select
import shutil
import subprocess
import time
from contextlib import contextmanager
from itertools import count

from support.data import require

PATIENCE = 60
CODES = {"ArrowUp": 38, "ArrowDown": 40, " ": 32}


class Page:
    def __init__(self, to_browser, from_browser):
        self._out, self._in, self._numbers = to_browser, from_browser, count(1)
        self._unread, self._session, self.events = b"", {}, []
        target = self.send("Target.createTarget", url="about:blank")["targetId"]
        attached = self.send("Target.attachToTarget", targetId=target, flatten=True)
        self._session = {"sessionId": attached["sessionId"]}
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.send(f"{domain}.enable")

    def send(self, method, **params):
        message = {"id": next(self._numbers), "method": method, "params": params} | self._session
        os.write(self._out, json.dumps(message).encode() + b"\0")
        while (answer := self._read()).get("id") != message["id"]:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path):
        self.events.clear()
        self.send("Page.navigate", url=path.absolute().as_uri())
        while not self.told("Page.loadEventFired"):
            self.events.append(self._read())

    def told(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def value(self, expression):
        found = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def text(self, selector):
        return self.value(f"document.querySelector({json.dumps(selector)}).textContent")

    def press(self, *keys):
        for key in keys:
            code = CODES.get(key) or ord(key.upper())
            for kind in ("keyDown", "keyUp"):
                self.send("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def downloaded(self, path):
        deadline = time.monotonic() + PATIENCE
        while not path.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return path.read_text("utf-8")

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self._in], [], [], PATIENCE)[0], "the browser does not answer"
            more = os.read(self._in, 1 << 20)
            assert more, "the browser has gone"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)


@contextmanager
def browser(folder):
    """A page whose profile and downloads are in a folder. The browser can look up no host."""
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    require(program, "no Chromium; Debian's package is chromium")
    (theirs_in, ours_out), (ours_in, theirs_out) = os.pipe(), os.pipe()
    flags = [
        "--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe",
        "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND",
        "--window-size=1400,900", f"--user-data-dir={folder / 'profile'}",
    ]  # fmt: skip
    # The protocol is spoken on the descriptors 3 and 4.
    words = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", program, *flags]
    pipes = {"stdin": theirs_in, "stdout": theirs_out, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(words, **pipes) as process:
        os.close(theirs_in), os.close(theirs_out)
        try:
            page = Page(ours_out, ours_in)
            page.send("Page.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
            yield page
            page.send("Browser.close")  # It then writes its storage, and ends its helpers.
            process.wait(PATIENCE)
        finally:
            process.kill()
            os.close(ours_out), os.close(ours_in)
