"""torchapprox beside other runtimes, its peers. `--help` lists the comparisons and their contenders."""

from studies.peers.command import main

if __name__ == "__main__":
    main()
