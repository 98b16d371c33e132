"""What can be learnt from a fit: errors, tests, intervals, predictions and resampling."""
