"""A fit for people to look at and take away: summaries, plots, maps and ArviZ."""
