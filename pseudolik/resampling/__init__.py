"""What takes many fits: cross-validation, splitting, stability, held-out sites and imputations.

In: a `Design`, or one for each imputation. Out: the results of each method. It may import all the
package but `model`.
"""
