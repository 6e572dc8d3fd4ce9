"""Related subjects: from `kinship=` to rows that the search may take as independent.

`mixed_model` fits each experiment's heritability and decorrelates its rows. `cross_covariance`
gives what relatives still add to the covariance of scores, and `polygenic` what they add to a
prediction. `design/relatives.py` reads the option.
"""
