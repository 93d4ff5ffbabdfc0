"""pandapower in and out: read, validate, per-unit model, partition, power flow, write back."""
