"""`python -m benchmarks.speed [study ...] [--tiny]` prints the speed tables."""

from benchmarks.harness import run

if __name__ == "__main__":
    run("speed")
