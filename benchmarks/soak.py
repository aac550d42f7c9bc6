"""One server under 16 clients at once, then under 500 scans in a row. Exits with 1 if an image is wrong."""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
from harness import machine, publish_table
from workloads import count_equal, replayed, scratch_server, sent, simulation, wait_for_delivery

CLIENTS, SCANS, CHECKPOINTS = 16, 500, (50, 100, 200, 300, 400, 500)


def together(server):
    scans = [simulation(number, 128).scan for number in range(CLIENTS)]
    started = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        results = list(pool.map(sent, scans, [server.mrd_url, server.grpc_url] * (CLIENTS // 2)))
    seconds = time.perf_counter() - started
    expected = list(map(replayed, scans))
    images, equal = sum(map(len, expected)), sum(map(count_equal, results, expected))
    publish_table(
        "results/service.md",
        "clients",
        ["clients", "images", "equal to their replay", "seconds"],
        [(CLIENTS, images, equal, f"{seconds:.1f}")],
    )
    return equal == images


def in_a_row(server):
    scans = [simulation(number, 64).scan for number in range(3)]
    expected, process = list(map(replayed, scans)), psutil.Process(server.process.pid)
    rows, wrong = [], 0
    for number in range(1, SCANS + 1):
        images = sent(scans[number % 3], (server.mrd_url, server.grpc_url)[number % 2])
        wrong += len(expected[number % 3]) - count_equal(images, expected[number % 3])
        if number in CHECKPOINTS:
            wait_for_delivery(server.state)
            time.sleep(0.2)  # for the last connection to close
            memory = f"{process.memory_info().rss / 1e6:.0f}"
            rows.append((number, memory, process.num_fds(), process.num_threads(), wrong))
    header = ["scans in a row", "resident MB", "file handles", "threads", "wrong images"]
    publish_table("results/service.md", "soak", header, rows)
    return not wrong


if __name__ == "__main__":
    print(f"{machine()}; MRI, CT and microwave over both transports, with the spool and an output folder")
    passed = []
    for trial in (together, in_a_row):
        with tempfile.TemporaryDirectory() as output, scratch_server("--output", output) as running:
            print()
            passed.append(trial(running))
    sys.exit(not all(passed))
