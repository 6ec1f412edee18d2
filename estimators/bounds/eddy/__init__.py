"""The guaranteed bound for eddy currents."""
