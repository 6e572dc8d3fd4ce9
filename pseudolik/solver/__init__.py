"""The penalised path and the unpenalised refit, on arrays only."""
