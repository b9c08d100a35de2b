"""What a fit is: tables, marginals and summaries."""
