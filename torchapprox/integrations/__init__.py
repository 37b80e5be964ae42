"""Adapts other libraries to replaced layers, with one file for each library. `wrappers` lists every change.

A replaced layer has no weight parameter, and these libraries copy a layer or go through its parameters
without asking it. So the layer is made dense first, wherever one of them needs the weight.
"""

from torchapprox.compat.first_use import on_first_use
from torchapprox.integrations import wrappers

on_first_use(wrappers.install)
