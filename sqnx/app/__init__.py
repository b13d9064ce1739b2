"""The command line: configs, run folders, sweeps, plots and reports."""
