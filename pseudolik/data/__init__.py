"""Users' tables: dtypes, levels, missing values and subjects."""
