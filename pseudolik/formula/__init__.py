"""From a formula's text to its terms and their values. The only user of patsy."""
