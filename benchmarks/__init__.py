"""The project's benchmarks. `python -m benchmarks --help` lists the studies.

A problem is added to a suite in `problems/`, and a peer to a table in `peers/__init__.py`. Each
module of `studies/` is a command, which `runner` resumes and `tables` prints.
"""
