"""The measurements behind `torchapprox bench` and the scripts: timing, errors, tables and plots."""
