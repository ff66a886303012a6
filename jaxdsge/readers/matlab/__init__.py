"""The part of MATLAB in which calibrations and steady states are written. Nothing is executed."""
