"""Headless Chromium, driven by its DevTools protocol over a pair of pipes. It can reach only loopback."""

import base64
import itertools
import json
import os
import subprocess
from contextlib import contextmanager

from support.servers import child, wait_until

FLAGS = [
    *("--headless", "--no-sandbox", "--disable-gpu", "--window-size=1400,900", "--remote-debugging-pipe"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Tab:
    """`problems` holds what the page's script threw, and what the browser refused or failed to load."""

    def __init__(self, commands, answers):
        self._commands, self._answers, self._numbers, self._unread = (
            commands,
            answers,
            itertools.count(1),
            b"",
        )
        self._session, self.problems = {}, []
        target = self.ask("Target.createTarget", url="about:blank")
        self._session = self.ask("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Log"):
            self.ask(f"{domain}.enable")

    def ask(self, method, **params):
        number = next(self._numbers)
        command = {"id": number, "method": method, "params": params, **self._session}
        self._commands.write(json.dumps(command).encode() + b"\0")
        while (message := self._next()).get("id") != number:
            is_error = message.get("params", {}).get("entry", {}).get("level") == "error"
            if is_error or message.get("method") == "Runtime.exceptionThrown":
                self.problems.append(message["params"])
        assert "error" not in message, message
        return message["result"]

    def _next(self):
        while b"\0" not in self._unread:
            more = self._answers.read(1 << 16)
            assert more, "the browser has gone"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def open(self, url):
        self.ask("Page.navigate", url=url)
        self.until(f"location.href == {json.dumps(url)} && document.readyState == 'complete'")

    def value(self, expression):
        return self.ask("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def until(self, expression):
        return wait_until(lambda: self.value(expression))

    def mouse(self, kind, selector, dx=0, dy=0, **more):
        box = self.value(f"document.querySelector({json.dumps(selector)}).getBoundingClientRect().toJSON()")
        x, y = box["x"] + box["width"] / 2 + dx, box["y"] + box["height"] / 2 + dy
        self.ask("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)

    def click(self, selector):
        for kind in ("mousePressed", "mouseReleased"):
            self.mouse(kind, selector, button="left", clickCount=1)

    def press(self, key):
        self.ask("Input.dispatchKeyEvent", type="keyDown", key=key)

    def screenshot(self):
        return base64.b64decode(self.ask("Page.captureScreenshot")["data"])


@contextmanager
def browsing(chromium, profile):
    (its_input, commands), (answers, its_output) = os.pipe(), os.pipe()
    # It wants the pipes as descriptors 3 and 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", chromium, *FLAGS]
    streams = {"stdin": its_input, "stdout": its_output, "stderr": subprocess.DEVNULL}
    with child([*command, f"--user-data-dir={profile}"], **streams) as process:
        os.close(its_input)
        os.close(its_output)
        with os.fdopen(commands, "wb", 0) as writer, os.fdopen(answers, "rb", 0) as reader:
            yield Tab(writer, reader)
        process.wait(60)  # it ends when its pipe closes
