"""Speed, memory and calibration of mixedglm. Run the modules from the repository root with `python -m`."""
