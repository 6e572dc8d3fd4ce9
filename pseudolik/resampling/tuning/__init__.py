"""Cross-validation: from folds to a lambda, and on to a blend of penalties or a stack of blocks.

`held_out` scores each fold, `fold_paths` runs them for one penalty, and `penalized_fit` predicts.
`blending` and `stacking` learn the shares and weights that `blend` and `combined` apply.
"""
