"""The run folder and its files. Nothing here imports OpenMM, and nothing is ever unpickled."""
