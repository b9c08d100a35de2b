"""Before and after a disease map is fitted: expected counts, and the map itself."""
