"""Each predictor's test given the others, whatever the pattern of its effects, and stand-ins."""
