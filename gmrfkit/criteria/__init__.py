"""How well a fit predicts its own observations: DIC, WAIC, and cross-validation without refits."""
