"""torchapprox beside its peers. `--help` lists the contests and their contenders."""

from studies.peers.command import main

if __name__ == "__main__":
    main()
