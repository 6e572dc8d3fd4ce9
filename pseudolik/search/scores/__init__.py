"""What adding or dropping a predictor would do, short of refitting.

In: a set of predictors. Out: its refit as a `Candidate`, the quadratic approximation there, and
predictors' efficient scores with their sums by subject. Within `search` it imports `solver`.
"""
