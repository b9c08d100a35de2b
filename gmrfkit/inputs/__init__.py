"""What users hand over, each read in one place: columns, labels, times, matrices, files and options."""
