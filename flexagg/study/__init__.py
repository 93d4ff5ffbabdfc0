"""Study files, scenarios and batches."""
