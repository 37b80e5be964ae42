"""Whole jobs as users write them, beside the dense model and a peer. `--help` lists the jobs."""

from studies.jobs.command import main

if __name__ == "__main__":
    main()
