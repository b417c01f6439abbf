"""`python -m benchmarks.accuracy [study ...] [--tiny]` prints the accuracy tables."""

from benchmarks.harness import run

if __name__ == "__main__":
    run("accuracy")
