"""Train the weights of `use = "prior"`. docs/prior.md describes the data.

    python hplug_features/training/train_prior.py weights.npz

hplug-bench downloads the corpus, or finds it in the folder that HPLUG_MIRROR names.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from prior_corpus import families
from prior_descent import Descent
from prior_examples import KINDS, IssueSampler

from hplug_bench import CorpusSeries, pretraining_corpus

ISSUES, STEPS, HELD_OUT_ISSUES = 80_000, 30_000, 120


def train(corpus: list[CorpusSeries], out: Path, issues: int, steps: int, seed: int = 0) -> None:
    examples = IssueSampler(families(corpus, held_out=False), seed).examples(issues)
    print(f"{len(examples.target):,} examples after {time.process_time():.0f} s", flush=True)
    descent = Descent(examples, seed)
    descent.fit(examples, steps)
    np.savez(out, **descent.arrays())

    print(f"Trained after {time.process_time():.0f} s. Held-out squared error, over the base's:")
    held_out = IssueSampler(families(corpus, held_out=True), seed + 1)
    for kind in KINDS:
        examples = held_out.examples(min(issues, HELD_OUT_ISSUES), kind)
        print(f"{kind:12}{descent.error_ratio(examples):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--issues", type=int, default=ISSUES, help="how many issues to draw")
    parser.add_argument("--steps", type=int, default=STEPS, help="how many steps of descent")
    parser.add_argument("--seed", type=int, default=0)
    train(pretraining_corpus(), **vars(parser.parse_args()))
