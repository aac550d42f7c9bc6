import re

from recon_server import cs
from support.paths import ROOT


def test_the_manuals_examples_recover_their_signal(monkeypatch):
    monkeypatch.setitem(cs.SOLVERS, "heavy-ball", None)  # so that the example's row is removed afterwards
    monkeypatch.delitem(cs.SOLVERS, "heavy-ball")
    page, names = (ROOT / "docs/solvers.md").read_text("utf-8"), {}
    errors = []
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
        errors.append(cs.metrics.nmse(names["result"].image, names["signal"]))
    assert len(errors) == 2 and max(errors) < 1e-4
