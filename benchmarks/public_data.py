"""Fetches the public scans by checksum, writes their credits, and derives the rest. `make data` runs it."""

import argparse
import sys
import tomllib
from pathlib import Path
from urllib.parse import quote

import pooch
from derived_data import DERIVED

HERE = Path(__file__).resolve().parent
# The second serves files that a repository keeps in Git LFS, for which the first gives only a pointer.
GITHUB = ["https://raw.githubusercontent.com", "https://media.githubusercontent.com/media"]


def fetch(sources, folder, hosts):
    """Returns {file: why it could not be had}. A file that is there with the right checksum is left alone."""
    failures = {}
    for source in sources:
        for name, file in source["files"].items():
            place = f"{source['repository']}/{file['commit']}/{quote(file['path'])}"
            if reasons := _retrieve([f"{host}/{place}" for host in hosts], file["sha256"], folder / name):
                failures[name] = reasons[0]
    return failures


def _retrieve(urls, sha256, target):
    reasons = []
    for url in urls:
        try:
            pooch.retrieve(url, f"sha256:{sha256}", target.name, target.parent)
        except ValueError:
            reasons.append(f"{url} does not have the recorded checksum")
        except OSError as error:
            reasons.append(str(error))
        else:
            return []
    return reasons


def credits_page(sources):
    rows = (
        "| {} | {credit} | {repository} | {licence} |".format(", ".join(source["files"]), **source)
        for source in sources
    )
    return "\n".join(
        [
            "# Credits\n",
            "These scans are other people's work. Where no licence is stated, do not pass them on.",
            "The remaining files are derived from these, and share their terms.\n",
            "| Files | Credit | GitHub repository | Licence |\n| --- | --- | --- | --- |",
            *rows,
            "",
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=HERE.parent / "data")
    parser.add_argument("--mirror", help="a server with GitHub's layout: URL/owner/name/commit/path")
    parser.add_argument("--sources", type=Path, default=HERE / "public_data.toml")
    arguments = parser.parse_args()
    folder, sources = arguments.folder, tomllib.loads(arguments.sources.read_text("utf-8"))["source"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "CREDITS.md").write_text(credits_page(sources), "utf-8")
    failures = fetch(sources, folder, [arguments.mirror.rstrip("/")] if arguments.mirror else GITHUB)
    for original, derive in DERIVED.items():
        if original not in failures and (folder / original).exists():
            derive(folder / original)
    for name, reason in failures.items():
        print(f"error: {name}: {reason}", file=sys.stderr)
    print(f"The scans are in {folder}, with their credits and licences in CREDITS.md")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
