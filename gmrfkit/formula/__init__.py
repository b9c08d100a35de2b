"""From the text of a formula and its data to a `Model`."""
