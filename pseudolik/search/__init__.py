"""Which predictors belong in the model.

In: a `Problem` and the options. Out: a `Selection`, or a penalised path. It sees arrays only: of
`design` it imports just `problem` and `sample_size`, beside `likelihoods`, `columns` and `base`.
"""
