"""The 1-D and 2-D MRI experiments of the papers. Name sections to run only those: signals, images, sl0."""

import sys

import papers_images
import papers_signals
from harness import machine, print_table

SECTIONS = {
    "signals": [papers_signals.haider_table_1, papers_signals.sparsity_sweep, papers_signals.populations],
    "images": [papers_images.thesis_tables, papers_images.haider_table_3, papers_images.sampling_sweep],
    "sl0": [papers_images.datta_table_2],
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    print(machine())
    for section in sys.argv[1:] or SECTIONS:
        for experiment in SECTIONS[section]:
            print(f"\n{experiment.__doc__}\n")
            rows = experiment()
            print_table(next(rows), rows)
