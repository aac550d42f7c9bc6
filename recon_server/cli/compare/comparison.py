"""What `compare` does: picks the contenders and the reference, and reports."""

import csv
import io
import math
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.cli import figures
from recon_server.cli.compare.trials import Trial, run_trial, scored
from recon_server.core.errors import InputError, ProtocolError, ReconError
from recon_server.core.files import write_atomically
from recon_server.core.findings import without_findings
from recon_server.core.protocol import Protocol, parse_assignments
from recon_server.cs import SOLVERS, Diverged, OptionError, Options
from recon_server.cs.arrays import Array
from recon_server.cs.checking import unused_keys
from recon_server.service.modalities import modality_named, open_scan, settings_for
from recon_server.service.plugins import load_solvers
from recon_server.service.session import as_recon_error, scan_log

_USUAL = ("zero-filled", "auto", "pocs", "tanh-l1", "acsl0", "dore")
# key: (heading, format)
_COLUMNS = {
    "psnr_db": ("PSNR dB", ".2f"),
    "snr_db": ("SNR dB", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "nmse": ("NMSE", ".2e"),
    "correlation": ("correlation", ".4f"),
    "iterations": ("iterations", "d"),
    "seconds": ("seconds", ".2f"),
}


class Comparison:
    def __init__(self, path: Path, protocol: Protocol, solvers: list[str]) -> None:
        self._path = path
        self._told: set[str] = set()
        # The scan as it is read and modelled, with nothing said of the solver.
        plain = {key: value for key, value in protocol.values.items() if key not in Options.model_fields}
        self._plain = replace(protocol, values=plain)
        self._scan = open_scan(path, self._plain)
        self._modality = modality_named(self._scan.header.modality)
        self._contenders = self._choose(protocol, solvers)

    def _choose(self, protocol: Protocol, given: list[str]) -> dict[str, Protocol]:
        labels = [label for text in given for label in re.split(r"[,;\s]+", text) if label]
        if not labels:
            labels = (
                ["zero-filled", "auto", str(protocol.values["solver"])]
                if "solver" in protocol.values
                else [*_USUAL]
            )
        load_solvers()
        every = ["auto", *(name for name, solver in SOLVERS.items() if not solver.signals_only)]
        contenders, unused = {}, []
        for label in [name for word in labels for name in (every if word == "all" else [word])]:
            name, *own = re.split(r":(?=\w+=)", label)
            values = {**protocol.values, "solver": name}
            # A key for all goes to those that take it, so that one --set sparsity serves a mixed field.
            unused.append(unused_keys(Options.model_construct(**values)))
            taken = {key: value for key, value in values.items() if key not in unused[-1]}
            chosen = replace(protocol, values=taken).overridden(parse_assignments(own))
            try:
                settings_for(self._modality, chosen)
                contenders[label] = chosen
            except ProtocolError as error:
                if (given and label in labels) or name in ("auto", "zero-filled"):
                    raise
                self._tell(f"{label} is left out: {error}")
        if idle := set(unused[0]).intersection(*unused):
            raise ProtocolError(
                f"none of these solvers takes {', '.join(sorted(idle))}; see `recon-server solvers`"
            )
        return contenders

    def prepare(self, factor: float | None, seed: int, reference: Path | None, image: int | None) -> None:
        """Find what to score against, and undersample."""
        if factor is not None and not 1 <= factor < math.inf:
            raise ProtocolError(
                f"--undersample takes a factor of 1 or more: 4 keeps a quarter, not {factor:g}"
            )
        truth = self._path.with_name(f"{self._path.stem}_truth.npy") if self._path.name else self._path
        if reference is None and factor is None and truth.is_file():
            reference = truth
        if reference is not None:
            self._reference, self._origin = _load_reference(reference), reference.name
        else:
            self._reference = run_trial(self._scan, self._plain, self._tell).stack
            self._origin = "the whole scan" if factor else "auto's image"
        if reference is None and factor is None:
            self._tell(
                "there is no reference, so the metrics show agreement with auto, not quality; "
                "give --reference FILE.npy, or --undersample FACTOR for a full scan"
            )
        if factor is not None:
            self._scan = self._modality.undersample(without_findings(self._scan), factor, seed)
        self._shown = len(self._reference) // 2 if image is None else image - 1
        if self._shown >= len(self._reference):
            raise InputError(f"--image {image} is past the last image, {len(self._reference)}")

    def run(self, figure: Path) -> None:
        """Print the table a row at a time, then write the figure, and the table beside it."""
        table = figure.with_suffix(".csv")
        width = max(map(len, ["solver", *self._contenders]))
        rows: list[dict[str, Any]] = []
        entries, failed = [], []
        for label, protocol in self._contenders.items():
            try:
                trial = run_trial(self._scan, protocol, self._tell)
            except InputError:
                raise
            except (ReconError, Diverged, OptionError, MemoryError) as error:
                print(f"error: {label}: {as_recon_error(error, scan_log(label))}", file=sys.stderr)
                failed.append(label)
                continue
            row, entry = self._score(label, trial)
            if not rows:
                print(f"Scored against {self._origin}")
                print("solver".ljust(width), *(f"{heading:>11}" for heading, _ in _COLUMNS.values()))
            print(
                label.ljust(width),
                *(f"{row[key]:>11{form}}" for key, (_, form) in _COLUMNS.items()),
                flush=True,
            )
            rows.append(row)
            entries.append(entry)
            write_atomically(table, _as_csv(rows))
        if entries:
            reference = figures.Entry("reference", self._origin, self._reference[self._shown], {})
            figures.save_comparison(figure, reference, entries)
            print(f"wrote {figure} and {table}")
        if failed:
            raise ReconError(f"no image from {', '.join(failed)}")

    def _score(self, label: str, trial: Trial) -> tuple[dict[str, Any], figures.Entry]:
        if trial.stack.shape != self._reference.shape:
            raise InputError(
                f"it gives images of (count, rows, columns) {trial.stack.shape}, but {self._origin} has "
                f"{self._reference.shape}; give a --reference that matches"
            )
        images, scores = scored(trial, self._reference)
        history, method = trial.histories[self._shown], trial.images[self._shown].method_text
        cost = {"iterations": len(history.get("change", ())), "seconds": trial.seconds}
        caption = f"{scores['psnr_db']:.1f} dB, {trial.seconds:.2f} s"
        entry = figures.Entry(label, caption, images[self._shown].copy(), history)
        return {"solver": label, **scores, **cost, "method": method}, entry

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            print(text, file=sys.stderr)


def _load_reference(path: Path) -> Array:
    """As (image, row, column)."""
    try:
        with path.open("rb") as file:
            values = np.lib.format.read_array(file)
    except OSError as error:
        raise InputError(f"the reference {path} cannot be read: {error.strerror}") from None
    except (ValueError, EOFError):
        raise InputError(f"the reference {path} is not a whole .npy array; save it with numpy.save") from None
    if (
        values.ndim < 2
        or values.size == 0
        or values.dtype.kind not in "biufc"
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"the reference {path} must hold finite numbers, as (row, column) or (image, row, column)"
        )
    real = np.abs(values) if np.iscomplexobj(values) else values
    return real.astype(float).reshape(-1, *values.shape[-2:])


def _as_csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
