"""Seeded faults in steps on three executors. Every run must end, with the exact answer."""

import argparse
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product

from harness import shop
from harness.machine import scratch_folder
from harness.postgres import postgres
from harness.project import Project
from harness.proxy import proxy
from harness.s3 import s3

from .contestants import RELEASE

# A run with a frozen executor mostly waits.
AT_ONCE = 5
CASES = list(product(shop.DATASETS, shop.FAULTS))


def suffer(seeds: range) -> Counter[tuple[str, str]]:
    with postgres() as server, server.database() as db, s3() as store, scratch_folder() as folder:
        project, struck = Project(folder, db, store.bucket()), Counter[tuple[str, str]]()
        project.binary = RELEASE
        shop.fill(db, project)
        assert project.run().steps
        expected = shop.digests(project)
        with proxy(store.port) as relay:
            project.storage["options"]["endpoint"] = f"http://127.0.0.1:{relay.port}"
            for seed in seeds:
                (step, fault), rng = CASES[seed // AT_ONCE % len(CASES)], random.Random(seed)
                seconds = project.run(f"--step={step}", "--executors=3", "--again").step["seconds"]
                has_struck = False
                while not has_struck:
                    has_struck = shop.run_through(project, step, fault, seconds, relay, rng)
                    assert shop.digests(project) == expected, f"seed {seed}: {step}, {fault}"
                    seconds *= 0.8
                struck[step, fault] += 1
                relay.sent.clear()
        return struck


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    rounds = parser.parse_args().rounds
    with ProcessPoolExecutor(AT_ONCE) as pool:
        shares = [range(first, rounds, AT_ONCE) for first in range(AT_ONCE)]
        struck = sum(pool.map(suffer, shares), Counter[tuple[str, str]]())
    print(f"| Exact after | {' | '.join(shop.DATASETS)} |\n|{'---|' * (1 + len(shop.DATASETS))}")
    for fault in shop.FAULTS:
        print(f"| {fault} | {' | '.join(str(struck[step, fault]) for step in shop.DATASETS)} |")


if __name__ == "__main__":
    main()
