"""Each predictor's evidence given the others, whatever the pattern of its effects."""
