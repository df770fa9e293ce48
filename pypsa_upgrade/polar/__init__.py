"""The AC equations in polar voltages, for the local solver."""
